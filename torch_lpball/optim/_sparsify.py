"""Projection onto the ball that leaves a given number of nonzeros.

A global minimiser of the Lagrangian is the nearest point of the ball whose gamma is its own cost.
The multiplier at which the first unwanted entry drops therefore gives the projection with the
wanted support, and gamma is never searched for.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ..core.backend import has_kernels
from ..cpu.threads import Spans, share_out

# Linear interpolation then has the precision of float32, except for p just under 1.
TABLE_CELLS = 1 << 13


def sparsify(rows: Tensor, p: float, count: int) -> Tensor:
    """Project each row so that `count` entries survive in all, spread evenly over the rows."""
    each, spare = divmod(count, len(rows))
    thresholds, next_thresholds = ranked_pair(rows, each)
    counts = torch.full_like(thresholds, each, dtype=torch.int64)
    if spare:
        favoured = thresholds.argsort(descending=True, stable=True)[:spare]
        thresholds[favoured] = next_thresholds[favoured]
        counts[favoured] += 1
    # Shrink as for a slightly lower threshold, or at p = 1 a tied survivor would become zero.
    lowered = thresholds * (1 - 4 * torch.finfo(rows.dtype).eps)

    if rows.dtype == torch.float32 and not 0.99 < p < 1 and rows.is_cpu and has_kernels():
        return _shrink_by_table(p, rows, thresholds, lowered, counts)
    magnitudes = rows.abs()
    closeness = (lowered[:, None] / magnitudes).nan_to_num_(0).clamp_(max=1)
    kept = _kept(magnitudes, thresholds[:, None], counts)
    return torch.where(kept, _kept_share(closeness, p).mul_(rows), 0)


def ranked_pair(rows: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The two magnitudes that follow the `rank` largest in each row. Zeros follow a row's end."""
    if rank + 2 > rows.shape[1]:
        rows = torch.nn.functional.pad(rows, (0, rank + 2 - rows.shape[1]))
    if not rows.is_cpu:
        first, second = rows.abs().topk(rank + 2).values[:, rank:].unbind(dim=1)
        return first, second
    # NumPy's selection is vectorised, and several times faster than topk or kthvalue.
    entries, position = rows.numpy(), rows.shape[1] - 1 - rank
    pairs = np.empty((2, len(rows)), entries.dtype)

    def work(spans: Spans) -> None:
        for start, stop in spans:
            parted = np.abs(entries[start:stop])
            parted.partition(position)
            pairs[:, start:stop] = parted[:, position], parted[:, :position].max(axis=1)

    share_out(work, len(rows), rows.numel())
    return torch.from_numpy(pairs[0]), torch.from_numpy(pairs[1])


def _shrink_by_table(p: float, rows: Tensor, *per_row: Tensor) -> Tensor:
    from ._kernels import shrink_largest

    arrays = [tensor.contiguous().numpy() for tensor in (rows, *per_row)]
    shares, out = _share_table(p), np.empty_like(arrays[0])

    def work(spans: Spans) -> None:
        for start, stop in spans:
            shrink_largest(shares, *(array[start:stop] for array in (*arrays, out)))

    share_out(work, len(rows), rows.numel())
    return torch.from_numpy(out)


@functools.lru_cache
def _share_table(p: float) -> np.ndarray:
    closeness = torch.linspace(0, 1, TABLE_CELLS + 1, dtype=torch.float64, device="cpu")
    return np.pad(_kept_share(closeness, p).float().numpy(), (0, 2))


def _kept(magnitudes: Tensor, threshold: Tensor, counts: Tensor) -> Tensor:
    """The `counts` largest entries of each row. Ties keep the lower index."""
    kept = magnitudes > threshold
    missing = counts - kept.count_nonzero(dim=1)
    if missing.any():
        tied = magnitudes == threshold
        kept |= tied & (tied.cumsum(dim=1) <= missing[:, None])
    return kept


def _kept_share(closeness: Tensor, p: float) -> Tensor:
    """The share of its magnitude that a survivor keeps, given threshold / magnitude.

    It solves `share + pull * share**(p - 1) = 1`. Unlike `prox`, it keeps an entry that lies
    exactly at the threshold, and needs no float64: survivors are far from where the roots meet.
    """
    least = 2 * (1 - p) / (2 - p)  # Kept by an entry at the threshold.
    loss = closeness.pow_(2 - p).mul_(1 - least)
    share = 1 - loss  # Exact at both ends, and everywhere for p = 0 and p = 1.
    if 0 < p < 1:
        pull = loss.mul_(least ** (1 - p))
        for _ in range(5 if share.dtype == torch.float64 else 3):
            shrinkage = share.pow(p - 1).mul_(pull)
            slope = torch.addcdiv(share.new_ones(()), shrinkage, share, value=p - 1)
            share.addcdiv_(shrinkage.add_(share).sub_(1), slope, value=-1)
    return share
