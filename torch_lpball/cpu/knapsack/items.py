"""The entries of one row as the items of a knapsack.

An item's gain is how much nearer it brings the point. As a function of what the item spends, the
gain is convex up to the fold, and concave from there to the item's reach. An item on its concave
piece, which may be the reach alone, is in the *head*. One more, the *last*, may be on its convex
piece. Spending is a share of gamma, so the budget is 1.
"""

import math
from typing import NamedTuple

import numpy as np

from ...solvers.limits import MEANS, OVERSPEND
from ..floats import Array, Index, add_exactly, power
from ..jit import inlined, kernel, reduction
from ..roots import Curve, find_factors, share_at
from ..row import Row, cap_of, weight_of

# The rows of `Items.table` that describe an item.
SIZE, REACH, WEIGHT = range(3)  # In the caller's units. The box and gamma both limit the reach.
COST, GAIN, CUT = range(3, 6)  # At the reach. The cut is the share of the size beyond it.
FULL_COST, SQUARE, RATE = range(6, 9)  # At the whole size. The rate is 0 without a concave piece.
BEND = 9  # The spending at which the convex piece ends.
BEARS = 10  # The gain's slope there: at a higher multiplier the item would leave the head.
ORIGIN = 11  # Gains count from here, so that a large one does not drown the rest in rounding.
FIELDS = 12
# The rest are work space.
FACTOR, SPENT, PROFIT, STEEP, VALUE, LOW_GAIN, HIGH_GAIN, HIGH_SPENT, SCRATCH = range(FIELDS, 21)
TABLE_ROWS = 21

PLACE, ORDER, ACTIVE, LASTS = range(LIST_ROWS := 4)  # The rows of `Items.lists`.
BEST, TRIAL, PICKED, OVER, UNDER = range(HEAD_ROWS := 5)  # The rows of `Items.heads`.

ROUNDING = 2e-15  # Of a sum of spendings.
_BLOCK = 256
_LEAST_COST, _LEAST_GAIN = 1e-100, 1e-200  # Floors that keep every product in range.


class Items(NamedTuple):
    table: Array
    lists: Array
    heads: Array  # Each row marks the members of one head.
    curve: Curve
    coefficients: Array
    exponent: float  # 1 / p, kept finite.
    vanishing: float  # Below this, a number's root underflows.


class Units(NamedTuple):
    """Gains are in units of `size * reach`. Both are powers of two, so they change no rounding."""

    size: float
    reach: float


class Sweep(NamedTuple):
    """The totals of a head whose members all respond to one multiplier."""

    multiplier: float
    spent: float
    slope: float  # How fast `spent` falls as the multiplier grows.
    value: float


@inlined
def root(items: Items, cost: float) -> float:
    """`cost ** (1 / p)`, up to about the largest number."""
    value = power(min(max(cost, items.vanishing), 1 / items.vanishing), items.exponent)
    return value if cost >= items.vanishing else 0.0


@inlined
def affordable(items: Items, gamma: float, weight: float) -> float:
    """What a little more than gamma buys. An item must not rank by a gain that it cannot make."""
    means = MEANS * (gamma / weight)
    return root(items, means) if means * items.vanishing < 1 else math.inf


@inlined
def cost_of(items: Items, magnitude: float, weight: float, gamma: float) -> float:
    # At p = 0, weights that add up to gamma must fit however their sum is rounded.
    discount = 1 - OVERSPEND if items.curve.p == 0 else 1.0
    return max(power(magnitude, items.curve.p) * discount * weight / gamma, _LEAST_COST)


@inlined
def gain_of(size: float, magnitude: float, units: Units) -> float:
    return max(
        (size - 0.5 * magnitude) * (1 / units.size) * (magnitude * (1 / units.reach)), _LEAST_GAIN
    )


@inlined
def partial_gain(items: Items, share: float, gain: float, cut: float) -> float:
    """An item's gain when it spends a `share` of its cost."""
    ratio = root(items, min(share, 1.0))
    return gain * ratio * (2 - (1 - cut) * ratio) / (1 + cut)


@kernel
def gain_at(items: Items, i: int, spent: float) -> float:
    table = items.table
    return partial_gain(items, spent / table[COST, i], table[GAIN, i], table[CUT, i])


@kernel
def marginal(items: Items, i: int, spent: float) -> tuple[float, float]:
    """The first two derivatives of item `i`'s gain in what it spends."""
    table, exponent = items.table, items.exponent
    ratio, cut = root(items, min(spent / table[COST, i], 1.0)), table[CUT, i]
    left = 1 - ratio + cut * ratio  # Of its size.
    scale = 2 * table[GAIN, i] / (1 + cut) * ratio * exponent / spent
    return scale * left, scale / spent * (exponent * (2 * left - 1) - left)


@kernel
def read_entries(items: Items, row: Row, places: Array, into: Array) -> None:
    """Copy the sizes, reaches and weights of some entries to the first three rows of `into`."""
    sizes, reaches, weights = into[SIZE], into[REACH], into[WEIGHT]
    shared = math.inf if len(row.weight) else affordable(items, row.gamma, 1.0)
    for i in range(len(places)):
        sizes[i], weights[i] = abs(row.y[places[i]]), weight_of(row, places[i])
        reaches[i] = min(sizes[i], cap_of(row, places[i]), shared)
    for i in range(len(places) if len(row.weight) else 0):
        reaches[i] = min(reaches[i], affordable(items, row.gamma, weights[i]))


@kernel
def describe(items: Items, start: int, stop: int, gamma: float, units: Units) -> None:
    """Work out the other fields from the sizes, reaches and weights."""
    table, curve = items.table, items.curve
    sizes, reaches = table[SIZE, start:stop], table[REACH, start:stop]
    weights, cuts = table[WEIGHT, start:stop], table[CUT, start:stop]
    costs, full_costs = table[COST, start:stop], table[FULL_COST, start:stop]
    gains, squares = table[GAIN, start:stop], table[SQUARE, start:stop]
    rates, bends, bears = table[RATE, start:stop], table[BEND, start:stop], table[BEARS, start:stop]
    for i in range(len(sizes)):
        costs[i] = cost_of(items, reaches[i], weights[i], gamma)
    for i in range(len(sizes)):
        full_costs[i] = cost_of(items, sizes[i], weights[i], gamma)
    for i in range(len(sizes)):
        gains[i] = gain_of(sizes[i], reaches[i], units)
        cuts[i] = (sizes[i] - reaches[i]) / sizes[i]
    fold_share = share_at(curve, curve.fold_ratio)
    for i in range(len(sizes)):
        concave = (curve.p > 0) & (1 - cuts[i] > curve.fold_ratio)
        product = 2 * gains[i] / (1 + cuts[i])  # Of the size and the reach.
        square = product / (1 - cuts[i])
        rate = curve.p * full_costs[i] / square
        squares[i], rates[i] = square, rate if concave else 0.0
        bends[i] = min(full_costs[i] * fold_share, costs[i]) if concave else costs[i]
        bears[i] = curve.fold_pull / rate if concave else product * cuts[i] / (curve.p * costs[i])


@kernel
def rearrange(items: Items, count: int) -> None:
    """Put the items that `ORDER` lists first, with their places and their marks in `BEST`."""
    order, scratch = items.lists[ORDER, :count], items.table[SCRATCH]
    for field in range(FIELDS):
        values = items.table[field]
        for i in range(count):
            scratch[i] = values[order[i]]
        for i in range(count):
            values[i] = scratch[i]
    places, marks = items.lists[ACTIVE], items.heads[TRIAL]
    for i in range(count):
        places[i], marks[i] = items.lists[PLACE, order[i]], items.heads[BEST, order[i]]
    for i in range(count):
        items.lists[PLACE, i], items.heads[BEST, i] = places[i], marks[i]


@kernel
def copy_head(items: Items, source: int, target: int, start: int, stop: int) -> None:
    old, new = items.heads[source, start:stop], items.heads[target, start:stop]
    for i in range(len(old)):
        new[i] = old[i]


@kernel
def prepare_factors(items: Items, start: int, stop: int, multiplier: float) -> None:
    rates, factors = items.table[RATE, start:stop], items.table[FACTOR, start:stop]
    if items.curve.p > 0:
        find_factors(items.curve, items.coefficients, multiplier, rates, factors)


@inlined
def response(items: Items, i: Index, multiplier: float) -> tuple[float, float, float, float]:
    """What a member of the head loses of its size, spends, saves for each unit more, and is worth.

    It needs `prepare_factors`. The first is 0 for a member that stays at its reach.
    """
    table, curve, at = items.table, items.curve, np.uint64(i)
    rate, factor, cut = table[RATE, at], table[FACTOR, at], table[CUT, at]
    cost, full_cost, square = table[COST, at], table[FULL_COST, at], table[SQUARE, at]
    pull = min(multiplier * rate, curve.fold_pull)
    shrinkage = pull * factor
    ratio, free = max(1 - shrinkage, curve.fold_ratio), (rate > 0) & (shrinkage > cut)
    curvature = max(ratio - (1 - curve.p) * shrinkage, 1e-30)
    steepness = full_cost * rate * curve.p * factor * factor * ratio / curvature
    loss = 0.5 * square * (shrinkage - cut) * (shrinkage + cut) if free else 0.0
    # One that is about to leave its reach must count as moving, or Newton's method cannot start.
    moves = (rate > 0) & (shrinkage >= cut) & (pull < curve.fold_pull)
    return (
        shrinkage if free else 0.0,
        full_cost * ratio * factor if free else cost,
        steepness if moves else 0.0,
        table[GAIN, at] - table[ORIGIN, at] - loss,
    )


@reduction
def _total(items: Items, head: int, start: int, stop: int, multiplier: float) -> Sweep:
    marks, origins = items.heads[head, start:stop], items.table[ORIGIN, start:stop]
    spent = slope = value = 0.0
    for i in range(len(marks)):
        _, spending, steepness, worth = response(items, start + i, multiplier)
        origin = origins[i]
        spent += spending if marks[i] else 0.0
        slope += steepness if marks[i] else 0.0
        value += worth if marks[i] else -origin
    return Sweep(multiplier, spent, slope, value)


@kernel
def sweep(items: Items, head: int, start: int, stop: int, multiplier: float) -> Sweep:
    """Total a range of items, of which those outside the `head` are at zero."""
    spent = error = slope = value = 0.0
    for first in range(start, stop, _BLOCK):
        end = min(first + _BLOCK, stop)
        prepare_factors(items, first, end, multiplier)
        part = _total(items, head, first, end, multiplier)
        spent, error = add_exactly(spent, error, part.spent)
        slope, value = slope + part.slope, value + part.value
    return Sweep(multiplier, spent, slope, value)
