"""Sparse rows on the CPU. All exact arithmetic is done on these, whatever the images' device."""

from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lpball.core.devices import fetch

EMPTY = -1


@dataclass(frozen=True)
class Slots:
    """Numbers for a few groups of each image.

    Attributes:
        index: The group in each slot, `(rows, slots)`, or `EMPTY`. There is at least one slot.
        values: `(rows, members, slots)`, and zero in an empty slot.
    """

    index: Tensor
    values: Tensor

    @classmethod
    def empty(cls, rows: int, members: int, dtype: torch.dtype, width: int = 1) -> "Slots":
        values = torch.zeros(rows, members, width, dtype=dtype, device="cpu")
        return cls(values.new_full((rows, width), EMPTY, dtype=torch.int64), values)

    @classmethod
    def of(cls, dense: Tensor) -> "Slots":
        """The groups that are not zero."""
        places = (dense[:, 0] if dense.shape[1] == 1 else dense.bool().any(1)).nonzero()
        places, values = with_one_wait(places, dense[places[:, 0], :, places[:, 1]])
        rows, groups = places.T.contiguous()
        slot = torch.arange(len(rows), device="cpu") - torch.searchsorted(rows, rows)
        width = int(slot.max()) + 1 if len(slot) else 1
        slots = cls.empty(len(dense), dense.shape[1], dense.dtype, width)
        slots.index[rows, slot] = groups
        slots.values[rows, :, slot] = values
        return slots

    @property
    def filled(self) -> Tensor:
        return self.index != EMPTY

    def only(self, wanted: Tensor) -> "Slots":
        """With all other slots emptied."""
        return Slots(self.index.where(wanted, EMPTY), self.values.where(wanted[:, None], 0))

    def at(self, slots: Tensor) -> "Slots":
        return Slots(self.index.gather(1, slots), self.values.take_along_dim(slots[:, None], 2))

    def packed(self) -> "Slots":
        """The groups that are not zero, in their order, in as few slots as will do."""
        kept = self.only(self.values.any(1))
        width = max(1, int(kept.filled.sum(1).max()))
        return kept.at(kept.index.where(kept.filled, 2**62).argsort(1)[:, :width])

    def overwritten(self, newer: "Slots") -> "Slots":
        """The slots of both. Of several that hold one group, only the last stays filled."""
        index = torch.cat([self.index, newer.index], 1)
        groups, order = index.sort(dim=1, stable=True)
        last = pad(groups[:, :-1] != groups[:, 1:], (0, 1), value=True) & (groups != EMPTY)
        both = Slots(index, torch.cat([self.values, newer.values], 2))
        return both.only(last.scatter(1, order, last))

    def where(self, rows: Tensor, other: "Slots") -> "Slots":
        """These in the rows that are true, and `other` in the rest."""
        width = max(self.index.shape[1], other.index.shape[1])
        first, second = self.widened(width), other.widened(width)
        return Slots(
            first.index.where(rows[:, None], second.index),
            first.values.where(rows[:, None, None], second.values),
        )

    def widened(self, width: int) -> "Slots":
        more = width - self.index.shape[1]
        if more <= 0:
            return self
        return Slots(pad(self.index, (0, more), value=EMPTY), pad(self.values, (0, more)))

    def write(self, dense: Tensor, rows: Tensor | None = None) -> Tensor:
        """Put the values into `dense`, on any device; into those of its `rows`, if given."""
        row, slot = self.filled.nonzero(as_tuple=True)
        values = self.values[row, :, slot].to(dense.device)
        dense[row if rows is None else rows[row], :, self.index[row, slot]] = values
        return dense


def with_one_wait(indices: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Bring two tables to the CPU. The floats travel as their bits, so that both stay exact."""
    if values.is_cpu:
        return indices, values
    bits = values.contiguous().view(torch.int64 if values.itemsize == 8 else torch.int32)
    here = fetch({"indices": indices, "bits": bits})
    return here["indices"], here["bits"].view(values.dtype)


def take_rows(value: Any, rows: Tensor) -> Any:
    """Some rows of a tensor, or of every tensor in a dataclass. All else is left as it is."""
    if isinstance(value, Tensor):
        if value.stride(0) == 0:  # views of one row need no copy
            return value[: len(rows)]
        return value.index_select(0, rows) if value.is_cpu else value[rows]
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{name: take_rows(part, rows) for name, part in vars(value).items()})
    return value
