"""The map between the caller's shapes and the `(rows, n)` tensors that the solvers see."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from .checks import check_broadcast
from .devices import host_of, moved
from .records import PerRow

Dims = int | Sequence[int] | None


def sorted_dims(dims: Dims, ndim: int, name: str) -> list[int]:
    if dims is None:
        return list(range(ndim))
    try:
        listed = [operator.index(d) for d in (dims if isinstance(dims, Sequence) else [dims])]
    except TypeError:
        raise TypeError(f"{name} must be an int, a tuple of ints or None, got {dims!r}") from None
    size = max(ndim, 1)  # As in torch, a scalar has the dimensions 0 and -1.
    if not all(-size <= d < size for d in listed):
        raise ValueError(f"{name}={dims} is out of range for a tensor with {ndim} dimension(s)")
    found = sorted({d % size for d in listed})
    if not listed or len(found) < len(listed):
        raise ValueError(f"{name} must name at least one dimension, and each once, got {dims}")
    return found if ndim else []


class Layout:
    """Which dimensions of `y` make up a ball, and which of those a group. The rest are the batch.

    In a row, the entries of a group lie side by side. A complex number is two entries of a group.
    """

    def __init__(self, y: Tensor, dim: Dims, group_dim: Dims = None) -> None:
        self.shape, self.is_complex, self._host = tuple(y.shape), y.is_complex(), host_of(y)
        ball = sorted_dims(dim, y.ndim, "dim")
        self._in_group = [] if group_dim is None else sorted_dims(group_dim, y.ndim, "group_dim")
        if any(d not in ball for d in self._in_group):
            raise ValueError(
                f"group_dim={group_dim} must be among the dimensions of the ball, "
                f"dim={dim}; add it to dim"
            )
        batch = [d for d in range(y.ndim) if d not in ball]
        across = [d for d in ball if d not in self._in_group]
        self._order = batch + across + self._in_group
        self._in_order = self._order == list(range(y.ndim))
        self.batch_shape = tuple([self.shape[d] for d in batch])
        self.rows = math.prod(self.batch_shape)
        self.groups = math.prod([self.shape[d] for d in across])
        self.group = math.prod([self.shape[d] for d in self._in_group]) * (1 + self.is_complex)

    def flatten(self, values: Tensor) -> Tensor:
        """Rows from a tensor with the shape of `y`, complex only if `y` is."""
        values = values if self._in_order else values.permute(self._order)
        if self.is_complex:
            values = torch.view_as_real(values.resolve_conj())
        return _reshaped(values, (self.rows, self.groups * self.group))

    def restore(self, rows: Tensor) -> Tensor:
        """The inverse of `flatten`."""
        shape = self.shape if self._in_order else tuple([self.shape[d] for d in self._order])
        if self.is_complex:
            values = torch.view_as_complex(rows.reshape(*shape, 2))
        else:
            values = _reshaped(rows, shape)
        if self._in_order:
            return values
        return values.permute([self._order.index(d) for d in range(len(self._order))])

    def per_entry(self, values: Tensor, name: str) -> Tensor:
        """Rows from a tensor that broadcasts to `y`."""
        if values.shape != self.shape:
            check_broadcast(values, self.shape, name, "the shape of the input")
            values = values.expand(self.shape)
        return self.flatten(values)

    def per_group(self, values: Tensor, name: str) -> Tensor:
        """Rows with one number for each group, from a tensor that broadcasts to `y`."""
        check_broadcast(values, self.shape, name, "the shape of the input")
        sizes = (1,) * (len(self.shape) - values.ndim) + tuple(values.shape)
        if any(sizes[d] != 1 for d in self._in_group):
            raise ValueError(
                f"{name} must hold one number for each group, so it must have size 1 along "
                f"group_dim; got shape {tuple(values.shape)}"
            )
        shape = [1 if d in self._in_group else size for d, size in enumerate(self.shape)]
        return values.expand(shape).permute(self._order).reshape(self.rows, self.groups)

    def per_row(self, value: Tensor | float, name: str) -> PerRow:
        """A number as it is, or one float64 for each row from a tensor that fits the batch."""
        if not isinstance(value, Tensor):
            return value
        values = moved(value, self._host, torch.float64)
        if values.ndim == 0:
            return values.expand(self.rows)
        if values.shape != self.batch_shape:
            check_broadcast(values, self.batch_shape, name, "the batch (the dimensions not in dim)")
            values = values.expand(self.batch_shape)
        return _reshaped(values, (self.rows,))


def _reshaped(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`reshape`, which takes as long as solving a short row even when it has nothing to do."""
    return values if values.ndim == len(shape) and values.shape == shape else values.reshape(shape)
