"""Where one ball's survivors end, from its summary and the real entries of a narrow window."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ...solvers.rounding import round_towards_zero
from .host import Array, numpy_type, solve_repeated
from .shrinkage import just_below, least_share, shrunk, spending, threshold_at
from .summary import Grid

SPARE = 64  # Real entries above the last level, which a window lists at first. See `widen`.
_NONE = np.empty(0)


class Cut(NamedTuple):
    """Magnitudes above `floor` shrink as for `threshold`, and those in `values` become `results`.

    Of the entries equal to the least of `values`, only the first `ties` do, and the next becomes
    `last`. All others are dropped.
    """

    floor: float
    threshold: float
    values: Array = _NONE  # Ascending.
    results: Array = _NONE
    ties: int = 0
    last: float = 0.0
    contested: bool = False  # Whether equal entries have different results.
    spent: float = 0.0  # The cost of the entries in `values`.


KEEP_ALL, DROP_ALL = Cut(floor=0.0, threshold=0.0), Cut(floor=math.inf, threshold=0.0)


class CountSearch:
    """The cut that leaves `count` nonzeros, of which the ball has more."""

    def __init__(self, sums: Array, count: int, p: float) -> None:
        totals = sums[:, 0].cumsum()
        level = int(totals.searchsorted(count, "right"))
        self.window = level, level  # The first and the last level whose entries must be listed.
        self._left, self._p = count - (totals[level] - sums[level, 0]), p

    def cut(self, values: Array, counts: Array) -> Cut:
        """`values` are the window's distinct magnitudes, descending."""
        totals = counts.cumsum()
        at = totals.searchsorted(self._left, "right")
        value, ties = values[at : at + 1], int(self._left - (totals[at] - counts[at]))
        threshold = just_below(value).item()
        if not ties:
            return Cut(floor=value.item(), threshold=threshold)
        result = shrunk(value.astype(float), threshold, self._p).astype(values.dtype)
        return Cut(value.item(), threshold, value, result, ties, contested=True)


class BudgetSearch:
    """The cut of the nearest point within `gamma`, for 0 < p <= 1 and a point outside."""

    def __init__(self, grid: Grid, ball: int, sums: Array, gamma: float, p: float) -> None:
        self._grid, self._ball, self._gamma, self._p = grid, ball, gamma, p
        stand_ins = grid.stand_ins(ball, sums)
        self._levels, self._values, self._masses, *_, self._tiny_below = stand_ins
        self._totals = sums[:, 0].cumsum()
        self._spare = SPARE
        self.cost_range = stand_ins.cost_range(p)

    def locate(self) -> None:
        """Set `window`, which ends at the first level whose floor would spend all of gamma."""
        floors = self._grid.floor(self._ball, np.arange(self._grid.levels - 1))

        def spent(level: int) -> float:
            head = slice(self._levels.searchsorted(level, "right"))
            return spending(self._values[head], self._masses[head], floors[level], self._p)

        self._open(_first_reaching(self._gamma, spent, self._totals[:-1], 0))

    def widen(self) -> None:
        """The last entry can raise the threshold into the stand-ins, which then do not hold."""
        first, last = self.window
        self._spare = 16 * int(self._totals[last] - self._totals[first - 1])
        self._open(last)

    def _open(self, last: int) -> None:
        above = self._totals[last - 1] if last else 0
        if self._totals[last] - above > SPARE * self._spare:  # It most likely has its own to spare.
            self.window = last, last
        else:
            self.window = int(self._totals.searchsorted(above - self._spare, "right")), last

    def cut(self, values: Array, counts: Array) -> Cut | None:
        """`values` are the window's distinct magnitudes, descending. None asks to `widen`."""
        p, above = self._p, int(self._levels.searchsorted(self.window[0]))
        values = np.concatenate([self._values[:above], values])
        masses = np.concatenate([self._masses[:above], counts])
        at, ties = self._last_entry(values, masses, above)

        # The theorem leaves nothing after this entry. It is lowered to rank after its equals.
        value, tied = values[at], [ties] if ties else []
        head = np.concatenate([values[:at], [value] * len(tied), [value * (1 - 1e-13 * len(tied))]])
        unit = 2.0 ** (math.frexp(values[0])[1] - 1)
        repeats = np.concatenate([masses[:at], tied, [1]])
        results, multiplier = solve_repeated(head / unit, repeats, p, self._gamma / unit**p)
        threshold = min(threshold_at(multiplier, p) * unit, values[0])
        if above and threshold >= self._grid.floor(self._ball, self.window[0] - 1):
            return None

        # Tiny entries are given too, since an audit by summary could only bound their cost.
        start = above + int((values[above:at] > max(threshold, self._tiny_below)).sum())
        rounded = round_towards_zero(torch.from_numpy(results[start:] * unit), self._grid.dtype)
        given, last = rounded.numpy(), rounded[-1].item()
        own = values[start : at + 1].astype(numpy_type(self._grid.dtype))
        return Cut(
            floor=own[0].item(),
            threshold=threshold,
            values=own[::-1],
            results=given[: len(own)][::-1],
            ties=ties,
            last=last,
            contested=masses[at] > 1 and (ties > 0 or last > 0),
            spent=(repeats[start:] * given.astype(float) ** p).sum(),
        )

    def _last_entry(self, values: Array, masses: Array, above: int) -> tuple[int, int]:
        """Which value the last entry has, and how many of its equals come before it."""

        def spent(at: int, own: int = 1) -> float:
            return spending(values[: at + own], masses[: at + own], values[at], self._p)

        at = _first_reaching(self._gamma, spent, masses[:-1].cumsum(), above)
        left, each = self._gamma - spent(at, own=0), (least_share(self._p) * values[at]) ** self._p
        if left > each * (masses[at] - 1):
            return at, int(masses[at]) - 1
        return at, math.ceil(left / each) - 1 if left > 0 else 0


def _first_reaching(gamma: float, spent: Callable[[int], float], totals: Array, low: int) -> int:
    """The first index from `low` that spends `gamma`, or else `len(totals)`.

    The spending is nearly linear in `totals`, the numbers of entries, so secants come first.
    """
    high, earlier, steps = len(totals), (0.0, 0.0), itertools.count()
    at = int(totals.searchsorted(totals[-1] / 4)) if high else 0
    while low < high:
        at = min(max(at, low), high - 1) if next(steps) < 10 else (low + high) // 2
        total, value = float(totals[at]), float(spent(at))
        low, high = (at + 1, high) if value < gamma else (low, at)
        if value != earlier[1]:
            slope = (total - earlier[0]) / (value - earlier[1])
            at = int(totals.searchsorted(total + (gamma - value) * slope))
        earlier = total, value
    return low
