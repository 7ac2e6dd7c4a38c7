"""Small tools for batches of vectors, real or complex, one to a row."""

import torch
from torch import Tensor

from ..core.devices import to_host, widest_float


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Inner products as a column. A complex number counts as two real ones."""
    return (left.conj() * right).real.sum(dim=1, keepdim=True)


def norm(rows: Tensor) -> Tensor:
    """2-norms as a column, for rows that are not far from unit length."""
    return inner(rows, rows).sqrt()


def lengths(rows: Tensor) -> Tensor:
    """2-norms of any size, as a float64 column on the host."""
    sizes = rows.abs() if rows.is_complex() else rows
    wide = widest_float(rows.device)
    norms = to_host(torch.linalg.vector_norm(sizes, dim=1, keepdim=True, dtype=wide)).double()
    if sizes.dtype != wide:
        return norms
    safe = torch.finfo(wide).max ** (1 / 3)  # Beyond it, squares may overflow or vanish.
    extreme = ((norms < 1 / safe) | (norms > safe))[:, 0].nonzero()[:, 0]
    if len(extreme):
        some = to_host(take(sizes, extreme)).double()
        peaks = divisor(some.abs().amax(dim=1, keepdim=True))
        norms[extreme] = peaks * norm(some / peaks)
    return norms


def divisor(sizes: Tensor) -> Tensor:
    """`sizes` with 1 in place of 0, for dividing what is zero there anyway."""
    return sizes.masked_fill(sizes == 0, 1)


def take(values: Tensor, rows: Tensor) -> Tensor:
    """`values[rows]`, wherever each of them is."""
    return values[rows.to(values.device)]


def places(flags: Tensor) -> Tensor:
    """The numbers of the rows that are flagged, on the host."""
    return to_host(flags).reshape(-1).nonzero()[:, 0]


def beside(column: Tensor, rows: Tensor) -> Tensor:
    """Real numbers from the host, on the device and in the precision of `rows`."""
    return column.to(rows.dtype.to_real()).to(rows.device)
