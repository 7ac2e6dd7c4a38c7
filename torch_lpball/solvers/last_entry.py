"""The problem in one variable that is left once all entries but the last keep to their arcs.

Stationarity ties the multiplier to the position of the last entry, and the others, the head,
follow the multiplier. So the local minima are the last entry's two ends, and the positions at
which the total spending crosses the budget upwards.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .entries import TINY, Entries
from .limits import FINEST_CELL, OVERSPEND, ROUNDING
from .newton import find_crossing

_SPENT = 1 - ROUNDING
LOG_RANGE = -math.log(TINY)  # No multiplier that matters has a larger logarithm.


class Head(NamedTuple):
    """Entries that each keep to an arc, from `low` to `high`."""

    entries: Entries
    low: Tensor
    high: Tensor

    def take(self, rows: Tensor) -> "Head":
        return Head(self.entries.take(rows), self.low[rows], self.high[rows])

    def at(self, log_price: Tensor) -> Tensor:
        return self.entries.root(log_price, self.low, self.high)

    def spending(self, t: Tensor) -> Tensor:
        return self.entries.cost(t).sum(-1, keepdim=True)

    def loss(self, t: Tensor) -> Tensor:
        return self.entries.gain(self.high, t).sum(-1, keepdim=True)

    def steepness(self, t: Tensor) -> Tensor:
        """How fast the spending falls as the log of the multiplier grows."""
        cost_slope, price_slope = self.entries.slopes(t)
        falls = cost_slope / (-price_slope).clamp_min(1e-8)
        return falls.where((self.low < t) & (t < self.high), 0).sum(-1, keepdim=True)

    def settle(self, budget: Tensor, guess: Tensor) -> Tensor:
        """The log of the multiplier at which the head spends `budget`; -inf if it needs less."""
        fits = self.spending(self.high) <= budget + ROUNDING
        known = fits | (self.spending(self.low) > budget + ROUNDING)
        moves = self.low < self.high
        least = self.entries.log_price(self.high).where(moves, LOG_RANGE).amin(1, keepdim=True)
        most = self.entries.log_price(self.low).where(moves, -LOG_RANGE).amax(1, keepdim=True)
        least, most = (end.clamp(-LOG_RANGE, LOG_RANGE) for end in (least, most))

        def room(log_price: Tensor) -> tuple[Tensor, Tensor]:
            t = self.at(log_price)
            spent = self.spending(t)
            return (budget / spent).log().where(~known, 0), self.steepness(t) / spent

        return find_crossing(room, guess.clamp(least, most), least, most).where(~fits, -math.inf)


def nearest_arcs(entries: Entries, t: Tensor) -> tuple[Tensor, Tensor]:
    """The number of the arc that is nearest to each position, and how far it is, in cost."""
    ends = entries.knots().unbind(-1)
    nearest = [t.clamp(low, high) for low, high in zip(ends[::2], ends[1::2], strict=True)]
    distance, arcs = (entries.cost(torch.stack(nearest)) - entries.cost(t)).abs().min(0)
    return arcs, distance


class _Points(NamedTuple):
    """Positions of the last entry, with the head at the multipliers that they imply."""

    t: Tensor
    cost: Tensor
    gain: Tensor
    log_price: Tensor
    spent: Tensor  # By the head.
    loss: Tensor

    @classmethod
    def at(cls, head: Head, last: Entries, t: Tensor) -> "_Points":
        head = Head(head.entries.map(lambda f: f[:, None]), head.low[:, None], head.high[:, None])
        log_price = last.log_price(t)
        head_t = head.at(log_price[..., None])
        spent, loss = head.spending(head_t)[..., 0], head.loss(head_t)[..., 0]
        return cls(t, last.cost(t), last.gain(t, 0.0), log_price, spent, loss)

    def columns(self, which: slice | list[int]) -> "_Points":
        return _Points._make(field[:, which] for field in self)

    @property
    def is_under(self) -> Tensor:
        return self.spent + self.cost < _SPENT

    def bound(self, other: "_Points") -> Tensor:
        """The Lagrangian at these multipliers: a lower bound on the value at `other`."""
        return self.loss - other.gain + self.log_price.exp() * (self.spent + other.cost - 1)


class _Best:
    """The best point so far for each row. Its value is the head's loss less the last one's gain."""

    def __init__(self, head: Head, last: Entries, column: Tensor, rival: Tensor | None) -> None:
        self._head, self._last, self._column = head, last, column
        self.t, self.value = head.low.clone(), torch.full_like(last.top, math.inf)
        if rival is not None:
            self.t, self.value = rival.clone(), head.loss(rival) + resolution(head.entries, rival)

    def consider(self, rows: Tensor, last_t: Tensor, guess: Tensor) -> None:
        """Hold the last entry of `rows` at `last_t`, and let the head spend what is left."""
        if len(rows) == 0:
            return
        head, last = self._head.take(rows), self._last.take(rows)
        budget = 1 - last.cost(last_t)
        log_price = head.settle(budget, guess)
        t = head.at(log_price)
        value = (
            head.loss(t) - last.gain(last_t, 0.0) + log_price.exp() * (head.spending(t) - budget)
        )
        value = value.where(head.spending(head.low) <= budget + ROUNDING, math.inf)
        winners = first_least(value[:, 0], rows, self.value[:, 0])
        self.value[rows[winners]] = value[winners]
        self.t[rows[winners]] = t.scatter(1, self._column[rows], last_t)[winners]


def resolution(entries: Entries, t: Tensor) -> Tensor:
    """A gain beside which rounding the positions `t`, or what they spend, does not matter."""
    gains = entries.gain(t, 0.0).where(t > 0, math.inf).amin(1, keepdim=True).nan_to_num(posinf=0)
    return 10 * OVERSPEND * entries.gain(t, 0.0).where(t < entries.top, gains).sum(1, keepdim=True)


def first_least(values: Tensor, rows: Tensor, to_beat: Tensor) -> Tensor:
    """Among values that belong to `rows`, where each row's least is, if it is below `to_beat`."""
    order = values.argsort(stable=True)
    order = order[rows[order].argsort(stable=True)]
    first = order[rows[order].diff(prepend=rows.new_full((1,), -1)) != 0]
    return first[values[first] < to_beat[rows[first]]]


def _crossing(head: Head, last: Entries, left: Tensor, right: Tensor) -> Tensor:
    """A position between `left` and `right` at which the spending crosses the budget upwards."""

    def position(power: Tensor) -> Tensor:  # The spending is nearly linear in `t**p`.
        return (power ** (1 / last.p)).clamp(left, right)

    def excess(power: Tensor) -> tuple[Tensor, Tensor]:
        last_t = position(power)
        t, (cost_slope, price_slope) = head.at(last.log_price(last_t)), last.slopes(last_t)
        slope = (cost_slope - head.steepness(t) * price_slope) / (last.p * power)
        return head.spending(t) + last.cost(last_t) - 1, slope

    if len(left) == 0:
        return left
    least, most = left**last.p, right**last.p
    return position(find_crossing(excess, (least + most) / 2, least, most))


def _cut(last: Entries, left: Tensor, right: Tensor) -> Tensor:
    """Points that cut a cell into thirds, both of its positions and of its costs."""
    thirds = torch.tensor([1 / 3, 2 / 3], dtype=torch.float64, device="cpu")
    by_cost = last.at_cost(last.cost(left).lerp(last.cost(right), thirds)).clamp(left, right)
    return torch.cat([left, left.lerp(right, thirds), by_cost, right], 1).sort().values


def _is_fine(last: Entries, left: Tensor, right: Tensor) -> Tensor:
    narrow = right - left <= FINEST_CELL * last.top
    cheap = last.cost(right) - last.cost(left) <= FINEST_CELL * last.cost(last.top)
    return narrow & (cheap | (right < TINY))


def _try_ends(head: Head, last: Entries, points: _Points, best: _Best) -> None:
    """At an end the last entry is stationary for a range of multipliers, so the head may choose."""
    threshold = last.log_yield(last.entrance())
    for end, is_minimum in ((0, ~points.is_under[:, 0]), (-1, points.is_under[:, -1])):
        at_end = points.columns([end])
        hopeful = points.bound(at_end).amax(1) <= best.value[:, 0]
        rows = (is_minimum & hopeful).nonzero()[:, 0]
        best.consider(rows, at_end.t[rows], threshold[rows])


def _try_cells(head: Head, last: Entries, points: _Points, best: _Best) -> None:
    """Cut each cell between two points until it shows its crossing, or can have none that wins."""
    rows = torch.arange(len(last.top), device="cpu")
    while len(rows):
        left, right = points.columns(slice(None, -1)), points.columns(slice(1, None))
        # On an arc the Lagrangian at an end's multiplier is least at that end. On the lower root it
        # is concave in the cost, so it is least at one of the two.
        bounds = (sweep.bound(left).minimum(sweep.bound(right)) for sweep in (left, right))
        hopeful = torch.maximum(*bounds) <= best.value[rows]
        # On an arc the total spending only rises, so there is one crossing at most.
        decided = (right.log_price <= left.log_price) | _is_fine(last.take(rows), left.t, right.t)
        row, cell = (hopeful & decided & left.is_under & ~right.is_under).nonzero(as_tuple=True)
        one = last.take(rows[row])
        found = _crossing(
            head.take(rows[row]), one, left.t[row, cell, None], right.t[row, cell, None]
        )
        best.consider(rows[row], found, one.log_price(found))

        # On the lower root the head's spending falls as the last entry's rises.
        may_cross = (left.spent + right.cost >= _SPENT) & (right.spent + left.cost < _SPENT)
        row, cell = (hopeful & ~decided & may_cross).nonzero(as_tuple=True)
        rows, one = rows[row], last.take(rows[row])
        cuts = _cut(one, left.t[row, cell, None], right.t[row, cell, None])
        points = _Points.at(head.take(rows), one, cuts)


def choose_last(
    entries: Entries, arcs: Tensor, last: Tensor, rival: Tensor | None = None
) -> Tensor:
    """The nearest point with each entry on its arc but the one in column `last`.

    Where there is none about as near as the positions `rival`, these are returned.
    """
    knots, arcs = entries.knots(), arcs.scatter(1, last, 0)[..., None]
    head = Head(entries, knots.gather(2, 2 * arcs)[..., 0], knots.gather(2, 2 * arcs + 1)[..., 0])
    one = entries.gather(last)
    best = _Best(head, one, last, rival)
    points = _Points.at(
        head, one, torch.cat([one.knots()[:, 0, 1:], one.entrance()], 1).sort().values
    )
    _try_ends(head, one, points, best)
    _try_cells(head, one, points, best)
    return best.t
