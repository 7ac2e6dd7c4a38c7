"""A ball's magnitudes in summary: for each narrow bin, sums of the powers 0 to 3 of the offsets.

The sums are integers, so they are the same in any order and add up across tensors and ranks. They
give each bin two stand-ins, its Gauss rule, which spend what its entries do at any multiplier.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .host import Array, fetch, numpy_type, send

MOMENTS = 4
OFFSET_BITS = 30  # A product of two offsets fits in an int64, and so does a sum of 2**33 of them.
_OCTAVES = 24


class StandIns(NamedTuple):
    """Entries with masses, largest first, in place of all but a ball's tiny ones."""

    levels: Array
    values: Array
    masses: Array
    doubt: float
    tiny: int
    tiny_below: float

    def cost_range(self, p: float) -> tuple[float, float]:
        """Bounds on the ball's `sum(a**p)`, for 0 < p <= 1."""
        cost = float((self.masses * self.values**p).sum())
        error = cost * p * self.doubt
        return cost - error, cost + error + self.tiny * self.tiny_below**p


class Grid(NamedTuple):
    """Bins by the leading bits of a magnitude. Level 0 holds a ball's largest entry.

    The last level, the bottom, holds all that is smaller than the others but not zero.
    """

    dtype: torch.dtype
    shift: int  # The bits that lie within a bin.
    levels: int
    firsts: Array  # For each ball, the leading bits of level 0.

    @classmethod
    def of(cls, tops: Array, dtype: torch.dtype, bits: int, octaves: int = _OCTAVES) -> "Grid":
        """`2**bits` bins in each octave below `tops`."""
        shift = np.finfo(numpy_type(dtype)).nmant - bits
        words = tops.astype(numpy_type(dtype)).view(f"i{dtype.itemsize}")
        return cls(dtype, shift, octaves << bits, words >> shift)

    @classmethod
    def fitting(cls, tops: Array, dtype: torch.dtype, entries: float) -> "Grid":
        """Bins whose number, and so whose population, grows with the root of a ball's `entries`."""
        least = 9 if dtype == torch.float64 else 6  # Stand-ins then err by less than the dtype.
        return cls.of(tops, dtype, min(max(int(entries).bit_length() // 2 - 5, least), 12))

    def floor(self, ball: int, level: int | Array) -> Array:
        """The smallest magnitude of a level, in the working dtype."""
        leading = np.where(level < self.levels - 1, np.maximum(self.firsts[ball] - level, 0), 0)
        return (leading << self.shift).astype(self.firsts.dtype).view(numpy_type(self.dtype))

    def stand_ins(self, ball: int, sums: Array) -> StandIns:
        """One ball's stand-ins, from its sums."""
        levels = np.flatnonzero(sums[:-1, 0])
        counts = sums[levels, 0]
        first, second, third = (sums[levels, k] / (counts * 2.0**OFFSET_BITS) for k in (1, 2, 3))
        variance = second - first * first
        apart = variance > 1e-7  # Below this, the rounding of the sums would decide the rule.
        variance = np.where(apart, variance, 1)
        skew = (third - first * (3 * variance + first * first)) / variance
        distance = np.sqrt(skew * skew + 4 * variance)
        high = np.where(apart, np.minimum(first + (skew + distance) / 2, 1), first)
        low = np.maximum(first + (skew - distance) / 2, 0)
        share = np.divide(first - low, high - low, out=np.ones_like(low), where=apart)

        floors = self.floor(ball, levels)[:, None]
        cut_off = 2.0 ** -(OFFSET_BITS + 1) * (self.shift > OFFSET_BITS)  # On average.
        widths = np.spacing(floors).astype(float) * 2.0**self.shift
        values = floors + (np.stack([high, low], 1) + cut_off) * widths
        masses = np.stack([share, 1 - share], 1) * counts[:, None]
        real = (masses > 0) & (values > 0)
        return StandIns(
            levels=np.repeat(levels, real.sum(1)),
            values=values[real],
            masses=masses[real],
            doubt=self.doubt,
            tiny=int(sums[-1, 0]),
            tiny_below=float(self.floor(ball, self.levels - 2)),
        )

    @property
    def doubt(self) -> float:
        """The stand-ins' relative error in `sum(a**p)`, over p.

        The fourth derivative is below `6 p a**(p - 4)`, and the rule's error is below a 1536th of
        it times the width to the fourth. The rest is for bins that get a single stand-in.
        """
        width = 2.0 ** (self.shift - np.finfo(numpy_type(self.dtype)).nmant)
        return width**4 / 128 + 1e-7 * width**2 + 2.0**-OFFSET_BITS * width


class Sums:
    """Every ball's sums, which are added up on each device before they cross to the host."""

    def __init__(self, grid: Grid, moments: int) -> None:
        self._grid, self._tables = grid, dict[torch.device, Tensor]()
        self.on_host = np.zeros((len(grid.firsts), grid.levels, moments), np.int64)

    def add(self, lines: Tensor, balls: Array) -> None:
        """Add each line to its ball, in torch."""
        grid, (_, _, moments) = self._grid, self.on_host.shape
        words = lines.abs().view(torch.int64 if grid.dtype == torch.float64 else torch.int32)
        if words.device not in self._tables:
            self._tables[words.device] = words.new_zeros(self.on_host.size, dtype=torch.int64)
        counts, *others = self._tables[words.device].view(moments, -1)
        columns = np.stack([grid.firsts[balls], balls * grid.levels], 1).astype(grid.firsts.dtype)
        firsts, starts = send(columns, words.device).split(1, dim=1)
        places = (firsts - (words >> grid.shift)).clamp_(max=grid.levels - 1).add_(starts).view(-1)
        counts.index_add_(0, places, (words > 0).view(-1).long())
        if others:
            offsets, spare = (
                (words & ((1 << grid.shift) - 1)).view(-1).long(),
                OFFSET_BITS - grid.shift,
            )
            offsets = offsets << spare if spare > 0 else offsets >> -spare
            others[0].index_add_(0, places, offsets)
            powers = offsets
            for sums in others[1:]:
                powers = (powers * offsets).bitwise_right_shift_(OFFSET_BITS)
                sums.index_add_(0, places, powers)

    def total(self) -> Array:
        """The sums, with the shape (balls, levels, moments)."""
        shape = self.on_host.shape
        tables = fetch(list(self._tables.values()))
        return sum((table.reshape(shape[2], -1).T.reshape(shape) for table in tables), self.on_host)
