"""The caller's signals and their mask, read a batch at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_point, from_numpy
from ..core.devices import to_host
from . import _arguments as arguments
from ._rows import divisor, lengths, take


class Batch(NamedTuple):
    """Some of the signals, on the host."""

    values: Tensor  # Zero where they were not observed.
    observed: Tensor | None
    lengths: Tensor  # A float64 column.

    def units(self) -> Tensor:
        """The signals at unit length, in double precision."""
        return self.values / divisor(self.lengths)

    def select(self, rows: Tensor) -> "Batch":
        observed = None if self.observed is None else self.observed[rows]
        return Batch(values=self.values[rows], observed=observed, lengths=self.lengths[rows])


class Signals:
    """Checked signals. A memory-mapped array stays on disk.

    Attributes:
        like: No signals at all, but with their width, dtype and device.
    """

    def __init__(self, signals: Any, mask: Any) -> None:
        arguments.check_form("signals", signals, "(samples, features)")
        self._values, self._hidden = split_masked(signals)
        self._mask = None if mask is None else _checked_mask(mask, tuple(signals.shape))
        self.like = as_point(self._values[:0], "signals").detach()
        for rows in arguments.blocks(signals):
            cure = "leave the values out with mask"
            arguments.check_finite("signals", self._read(rows)[0], rows.start, cure)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, rows: slice | Tensor) -> Batch:
        values, observed = self._read(rows)
        values = values.to(arguments.working_dtype(values))
        return Batch(values=values, observed=observed, lengths=lengths(values))

    def typical_length(self) -> float:
        """The root mean square 2-norm of what was observed."""
        parts = (lengths(self[rows].lengths.T) for rows in arguments.blocks(self._values))
        return math.hypot(*map(float, parts)) / math.sqrt(len(self))

    def _read(self, rows: slice | Tensor) -> tuple[Tensor, Tensor | None]:
        values = arguments.on_host(_rows_of(self._values, rows), "signals")
        observed = None if self._mask is None else _as_flags(_rows_of(self._mask, rows))
        if self._hidden is not None:
            shown = ~_as_flags(_rows_of(self._hidden, rows))
            observed = shown if observed is None else observed & shown
        return values if observed is None else values.where(observed, 0), observed


def split_masked(values: Any) -> tuple[Any, np.ndarray | None]:
    """The data of a NumPy masked array, and where it is hidden; anything else, and None."""
    if not isinstance(values, np.ma.MaskedArray):
        return values, None
    return values.data, np.ma.getmaskarray(values) if np.ma.is_masked(values) else None


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> Tensor | np.ndarray:
    """A view of `mask` with the shape of the signals."""
    if not isinstance(mask, Tensor):
        mask = np.ma.filled(mask, False)
    if mask.shape not in [shape, shape[1:], (1, shape[1])]:
        raise ValueError(
            f"mask must have the shape of the signals, {shape}, or of one, {shape[1:]}; "
            f"got {tuple(mask.shape)}"
        )
    return mask.expand(shape) if isinstance(mask, Tensor) else np.broadcast_to(mask, shape)


def _as_flags(mask: Tensor | np.ndarray) -> Tensor:
    mask = to_host(mask.detach()) if isinstance(mask, Tensor) else from_numpy(mask, "mask")
    if mask.dtype != torch.bool and (odd := (mask != 0) & (mask != 1)).any():
        raise ValueError(
            f"mask must be true where a feature was observed and false elsewhere, "
            f"got {mask[odd][0].item()}: pass a comparison, such as mask > 0"
        )
    return mask.bool()


def _rows_of(values: Tensor | np.ndarray, rows: slice | Tensor) -> Tensor | np.ndarray:
    if isinstance(rows, slice):
        return values[rows]
    return take(values, rows) if isinstance(values, Tensor) else values[rows.numpy()]
