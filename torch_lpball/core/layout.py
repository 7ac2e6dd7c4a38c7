"""The map between the caller's shapes and the `(rows, n)` tensors that the solvers see."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .checks import check_broadcast
from .devices import host_of, moved
from .records import PerRow
from .tracing import is_traced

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

    def __init__(
        self, shape: Sequence[int], is_complex: bool, host: str, dim: Dims, group_dim: Dims
    ) -> None:
        self.shape, self.is_complex, self._host, ndim = tuple(shape), is_complex, host, len(shape)
        ball = sorted_dims(dim, ndim, "dim")
        self._in_group = [] if group_dim is None else sorted_dims(group_dim, ndim, "group_dim")
        if any(d not in ball for d in self._in_group):
            raise ValueError(
                f"group_dim={group_dim} must be among the dimensions of the ball, "
                f"dim={dim}; add it to dim"
            )
        batch = [d for d in range(ndim) if d not in ball]
        across = [d for d in ball if d not in self._in_group]
        self._order = batch + across + self._in_group
        self._in_order = self._order == list(range(ndim))
        self.batch_shape = tuple([self.shape[d] for d in batch])
        self.rows = math.prod(self.batch_shape)
        self.groups = math.prod([self.shape[d] for d in across])
        self.group = math.prod([self.shape[d] for d in self._in_group]) * (1 + self.is_complex)
        # Even a `reshape` with nothing to do takes as long as solving a short row.
        self._is_flat = self._in_order and len(batch) == 1 and ndim == 2 and not is_complex

    def flatten(self, values: Tensor) -> Tensor:
        """Rows from a tensor with the shape of `y`, complex only if `y` is."""
        if self._is_flat:
            return values
        values = values if self._in_order else values.permute(self._order)
        if self.is_complex:
            values = torch.view_as_real(values.resolve_conj())
        return values.reshape(self.rows, self.groups * self.group)

    def restore(self, rows: Tensor) -> Tensor:
        """The inverse of `flatten`."""
        if self._is_flat:
            return rows
        shape = self.shape if self._in_order else tuple([self.shape[d] for d in self._order])
        if self.is_complex:
            values = torch.view_as_complex(rows.reshape(*shape, 2))
        else:
            values = rows.reshape(shape)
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
        if isinstance(value, float):
            return value
        values = moved(value, self._host, torch.float64)
        if values.ndim == 0:
            return values.expand(self.rows)
        if values.shape != self.batch_shape:
            check_broadcast(values, self.batch_shape, name, "the batch (the dimensions not in dim)")
            values = values.expand(self.batch_shape)
        return values if values.ndim == 1 else values.reshape(self.rows)


_remembered = functools.lru_cache(256, typed=True)(Layout)


def layout_of(y: Tensor, dim: Dims, group_dim: Dims = None) -> Layout:
    """The layout of `y`. A loop asks for the same one again and again."""
    arguments: Any = y.shape, y.is_complex(), host_of(y), dim, group_dim
    if not is_traced():
        try:
            return _remembered(*arguments)
        except TypeError:  # A list of dimensions or a symbolic size has no hash.
            pass
    return Layout(*arguments)
