"""From a feasible point uphill to a local maximum of the gain."""

import math
from typing import NamedTuple

from ..jit import inlined, kernel, reduction
from .items import (
    BEARS,
    BEND,
    COST,
    CUT,
    GAIN,
    ORIGIN,
    RATE,
    ROUNDING,
    SCRATCH,
    TRIAL,
    Items,
    Sweep,
    gain_at,
    marginal,
    partial_gain,
    response,
    sweep,
)

NO_ITEM = -1
_STEPS = 200
_ROUNDS = 64  # And a few for each item.
STRAIN = 1 + 1e-9  # A multiplier this many times what an item bears is too much, beyond rounding.


class Point(NamedTuple):
    """With the marks of a head, a feasible point."""

    value: float
    multiplier: float
    last: int
    spent: float  # By the last item.
    local: bool  # Whether it is a local maximum.


@inlined
def no_point() -> Point:
    return Point(-math.inf, 0.0, NO_ITEM, 0.0, False)


@reduction
def _range_of(items: Items, size: int) -> tuple[float, float]:
    """The least and the most that the head can spend."""
    marks, bends, costs = items.heads[TRIAL], items.table[BEND], items.table[COST]
    least = most = 0.0
    for i in range(size):
        bend, cost = bends[i], costs[i]
        least += bend if marks[i] else 0.0
        most += cost if marks[i] else 0.0
    return least, most


@kernel
def _stiffest(items: Items, size: int) -> float:
    """The multiplier beyond which no member of the head shrinks any more."""
    highest = 0.0
    for i in range(size):
        if items.heads[TRIAL, i] and items.table[RATE, i] > 0:
            highest = max(highest, items.table[BEARS, i] * STRAIN)
    return highest


@kernel
def settle(items: Items, size: int, budget: float, guess: float) -> Sweep:
    """The best that the `TRIAL` head does with a budget. It overspends only if it has to."""
    least, most = _range_of(items, size)
    low, high = -1.0, _stiffest(items, size)
    multiplier = 0.0 if most <= budget + ROUNDING else high if least > budget else min(guess, high)
    for step in range(_STEPS):
        head = sweep(items, TRIAL, 0, size, multiplier)
        excess = head.spent - budget
        if abs(excess) <= 0.25 * ROUNDING or multiplier == (high if excess > 0 else 0.0):
            return head
        low, high = (multiplier, high) if excess > 0 else (low, multiplier)
        multiplier = max(multiplier + excess / head.slope, 0.0)
        if not low < multiplier < high or (step > 8 and step % 2):
            wide = 0 < 4 * low < high
            multiplier = math.sqrt(low) * math.sqrt(high) if wide else 0.5 * (max(low, 0.0) + high)
        if not low < multiplier < high:
            break
    return head if excess < ROUNDING else sweep(items, TRIAL, 0, size, high)


@kernel
def _slide(items: Items, size: int, head: Sweep, last: int) -> tuple[Sweep, float, bool]:
    """Move budget between the head and the last item until neither gains, or it is at an end.

    Taking the last item's slope as the next multiplier never loses, since its gain is convex.
    Longer steps are taken when they do not lose either.
    """
    bend = items.table[BEND, last]
    spent = min(1 - head.spent, bend)
    value, stride, limit = head.value + gain_at(items, last, spent), 1.0, math.nan
    for _ in range(_STEPS):
        if spent <= ROUNDING:
            return head, 0.0, True
        multiplier = head.multiplier
        slope, curvature = marginal(items, last, spent)
        push, growth = slope - multiplier, 1 - head.slope * curvature if head.slope else 1.0
        noise = ROUNDING * (4 * slope + 0.5 * abs(curvature))
        if (spent == bend and push >= -noise) or (abs(push) <= noise and growth >= 0):
            return head, spent, True
        if abs(push) <= noise:  # A saddle: either way is uphill.
            push = -1e-7 * multiplier
        stride = 1 / growth if growth > 0 else 2 * max(stride, 0.5)
        if (limit - multiplier) * push > 0:
            stride = min(stride, max(0.5 * (limit - multiplier) / push, 1.0))
        trial = sweep(items, TRIAL, 0, size, max(multiplier + stride * push, 0.0))
        left = 1 - trial.spent
        reached = trial.value + gain_at(items, last, min(left, bend))
        rounding = ROUNDING * (abs(value) + abs(head.value) + multiplier)
        if stride <= 1 and not ROUNDING < left < bend:
            return trial, bend if left >= bend else 0.0, True
        if stride <= 1 or (ROUNDING < left < bend and reached >= value - rounding):
            head, spent, value = trial, left, reached
        else:
            limit = trial.multiplier
    return head, spent, False


@kernel
def best_filler(items: Items, head: int, start: int, stop: int, slack: float) -> tuple[int, float]:
    """The item outside a `head` that gains most from `slack`, and that gain."""
    costs, gains = items.table[COST, start:stop], items.table[GAIN, start:stop]
    cuts, offers = items.table[CUT, start:stop], items.table[SCRATCH, start:stop]
    for i in range(len(costs)):
        offers[i] = partial_gain(items, slack / costs[i], gains[i], cuts[i])
    marks, chosen, most = items.heads[head, start:stop], NO_ITEM, 0.0
    for i in range(len(costs)):
        if offers[i] > most and not marks[i]:
            chosen, most = start + i, offers[i]
    return chosen, most


@kernel
def _pack(items: Items, size: int, slack: float, mark: bool) -> float:
    """The gain of adding, in order, every item that still fits whole."""
    marks, gain = items.heads[TRIAL], 0.0
    for i in range(size):
        if items.table[COST, i] <= slack and not marks[i]:
            slack, gain, marks[i] = slack - items.table[COST, i], gain + items.table[GAIN, i], mark
    return gain


@kernel
def _weakest(items: Items, size: int, multiplier: float) -> int:
    """The member that bears least, if that is less than `multiplier`. Of equals, the latest."""
    weakest, least = NO_ITEM, multiplier / STRAIN
    for i in range(size - 1, -1, -1):
        if items.table[BEARS, i] < least and items.heads[TRIAL, i]:
            weakest, least = i, items.table[BEARS, i]
    return weakest


@inlined
def _finished(items: Items, size: int, head: Sweep) -> Point:
    """A head alone. Next to a fold no multiplier meets the budget, so one member takes the rest."""
    point, slack = Point(head.value, head.multiplier, NO_ITEM, 0.0, True), 1 - head.spent
    if slack <= ROUNDING or head.multiplier == 0:
        return point
    pivot = _weakest(items, size, head.multiplier * STRAIN**9)
    if pivot == NO_ITEM or items.table[RATE, pivot] == 0:
        return point
    items.heads[TRIAL, pivot] = 0
    spent = response(items, pivot, head.multiplier)[1] + slack
    return Point(head.value + head.multiplier * slack, head.multiplier, pivot, spent, True)


@kernel
def climb(items: Items, size: int, last: int, spent: float, multiplier: float) -> Point:
    """Go uphill from the `TRIAL` head, which is changed, with a last item that has spent so much.

    The value is minus infinity if the head cannot do with the rest. `multiplier` is a guess.
    """
    marks, bends = items.heads[TRIAL], items.table[BEND]
    rounds = _ROUNDS + 4 * size
    while True:
        if last != NO_ITEM and not ROUNDING < spent < bends[last]:
            marks[last], last, spent = spent >= bends[last], NO_ITEM, 0.0
        stop = size  # From here on, no item adds to any total.
        while stop and not (marks[stop - 1] or items.table[ORIGIN, stop - 1]):
            stop -= 1
        head = settle(items, stop, 1 - spent, multiplier)
        multiplier, slack = head.multiplier, 1 - spent - head.spent
        if slack < -2 * ROUNDING:
            return no_point()
        if (rounds := rounds - 1) == 0:
            value = head.value + (0.0 if last == NO_ITEM else gain_at(items, last, spent))
            return Point(value, multiplier, last, spent, False)
        if last == NO_ITEM:
            if multiplier == 0 and slack > (ROUNDING if items.curve.p else 0.0):
                filler, gain = best_filler(items, TRIAL, 0, size, slack)
                if filler != NO_ITEM:
                    if _pack(items, size, slack, False) > gain:
                        _pack(items, size, slack, True)
                    else:
                        last, spent = filler, slack
                    continue
            last = _weakest(items, stop, multiplier)
            if last == NO_ITEM:
                return _finished(items, stop, head)
            marks[last] = 0
            head = sweep(items, TRIAL, 0, stop, multiplier)

        head, spent, rests = _slide(items, stop, head, last)
        multiplier = head.multiplier
        if 0 < spent < bends[last]:
            weakest = _weakest(items, stop, multiplier)
            if weakest == NO_ITEM or not rests:
                return Point(
                    head.value + gain_at(items, last, spent), multiplier, last, spent, rests
                )
            # Both are on convex pieces, so the one with the steeper gain takes all that it can.
            marks[weakest], spent = 0, spent + bends[weakest]
            if spent > bends[last]:
                marks[last], last, spent = 1, weakest, min(spent - bends[last], bends[weakest])
