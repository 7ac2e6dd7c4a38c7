"""The pool: the entries of one row that may survive, and the sweep that totals them.

Everything in it is free of scale. Costs are shares of gamma, so the budget is 1; squared
distances are in units of the row's largest magnitude; and a multiplier includes the factor p.
"""

from typing import NamedTuple

import numpy as np

from ..solvers.limits import PAST_FOLD
from .floats import Array, add_exactly, power
from .jit import inlined, kernel, pasted, reduction
from .roots import TERMS, Curve, entry_share, find_factors, fit_curve
from .row import BLOCK, Row, cap_of

# The rows of `Pool.table`. Without a box only the first two exist, and the rate is the key.
COST = 0  # Of the entry, were it kept whole.
RATE = 1  # Its pull for each unit of the multiplier.
CAP = 2  # The ratio at which it meets the box, 1 at most.
CAP_COST = 3
BOXED_KEY = 4  # It is worth keeping while `multiplier * key < entry_pull`.
PLAIN_FIELDS, BOXED_FIELDS = 2, 5

LAST_KEY = 1e300

Space = tuple[Array, Array, Array]  # A pool's table, its places, and its smaller arrays in one.


class Pool(NamedTuple):
    table: Array
    places: Array  # Where in the row each entry is.
    curve: Curve
    coefficients: Array
    scratch: Array  # Two blocks.


class Sweep(NamedTuple):
    """The totals of some entries that sit on their upper roots."""

    multiplier: float
    spent: float
    slope: float  # How fast `spent` falls as the multiplier grows.
    loss: float  # Half the squared distance, beyond what the box alone costs.


def new_space(fields: int, width: int) -> Space:
    """Room for a pool. Only the pages that its entries need are ever touched."""
    return np.empty((fields, width)), np.empty(width, np.uint32), np.empty(TERMS + 2 * BLOCK)


@pasted
def open_pool(p: float, space: Space) -> Pool:
    coefficients, scratch = space[2][:TERMS], space[2][TERMS:]
    return Pool(space[0], space[1], fit_curve(p, coefficients, scratch), coefficients, scratch)


@inlined
def is_boxed(pool: Pool) -> bool:
    return len(pool.table) == BOXED_FIELDS


@pasted
def keys_of(pool: Pool, count: int) -> Array:
    return pool.table[BOXED_KEY if is_boxed(pool) else RATE, :count]


@pasted
def whole_costs(pool: Pool, count: int) -> Array:
    """What the entries cost when only the box holds them back."""
    return pool.table[CAP_COST if is_boxed(pool) else COST, :count]


@inlined
def cap_ratio(pool: Pool, i: int) -> float:
    return pool.table[CAP, i] if is_boxed(pool) else 1.0


@inlined
def entry_cost(pool: Pool, i: int) -> float:
    """What entry `i` costs at its own threshold."""
    return min(pool.table[COST, i] * entry_share(pool.curve), whole_costs(pool, i + 1)[i])


@inlined
def gain(pool: Pool, i: int, ratio: float) -> float:
    """How much nearer entry `i` is at `ratio` than at zero."""
    return pool.table[COST, i] / pool.table[RATE, i] * ratio * (1 - 0.5 * ratio)


@inlined
def swap(pool: Pool, i: int, j: int) -> None:
    table, places = pool.table, pool.places
    one, other = np.uint64(i), np.uint64(j)  # Unsigned, so that no negative index is allowed for.
    places[one], places[other] = places[other], places[one]
    for field in range(len(table)):
        table[field, one], table[field, other] = table[field, other], table[field, one]


@kernel
def to_costs(values: Array, weights: Array, p: float, gamma: float) -> None:
    """Replace magnitudes by their share of gamma, within a range that products cannot leave."""
    for i in range(len(values)):
        cost = power(values[i], p) * (weights[i] if len(weights) else 1.0)
        values[i] = min(max(cost / gamma, 1e-100), 1e100)


@kernel
def to_rates(magnitudes: Array, costs: Array, top: float) -> None:
    """Replace magnitudes by their rates. Entries too small to square come last."""
    for i in range(len(costs)):
        smallness = top / magnitudes[i]
        rate = min(costs[i] * smallness * smallness, LAST_KEY)
        magnitudes[i] = rate if smallness < 1e140 else LAST_KEY


@kernel
def _fill_box(pool: Pool, row: Row, start: int, stop: int, weights: Array) -> None:
    table, curve = pool.table, pool.curve
    for i in range(start, stop):
        magnitude = abs(np.float64(row.y[pool.places[i]]))
        table[CAP_COST, i] = min(cap_of(row, pool.places[i]), magnitude)
        table[CAP, i] = table[CAP_COST, i] / magnitude
    to_costs(table[CAP_COST, start:stop], weights, curve.p, row.gamma)
    for i in range(start, stop):
        threshold = curve.p * gain(pool, i, table[CAP, i]) / table[CAP_COST, i]
        capped = min(curve.entry_pull / threshold, LAST_KEY)
        table[BOXED_KEY, i] = capped if table[CAP, i] < curve.entry_ratio else table[RATE, i]


@kernel
def fill(pool: Pool, row: Row, first: int, count: int, top: float) -> None:
    """Work out the table for the places in `pool.places[first:count]`."""
    for start in range(first, count, BLOCK):
        stop = min(start + BLOCK, count)
        places = pool.places[start:stop]
        costs, rates = pool.table[COST, start:stop], pool.table[RATE, start:stop]
        weights = pool.scratch[: len(places) if len(row.weight) else 0]
        for i in range(len(places)):
            costs[i] = rates[i] = abs(row.y[places[i]])
        for i in range(len(weights)):
            weights[i] = row.weight[places[i]]
        to_costs(costs, weights, pool.curve.p, row.gamma)
        to_rates(rates, costs, top)
        if is_boxed(pool):
            _fill_box(pool, row, start, stop, weights)


@inlined
def shrunk(curve: Curve, multiplier: float, rate: float, factor: float) -> tuple[float, float]:
    """An entry's ratio on the upper root, and one minus that ratio without cancellation."""
    shrinkage = min(multiplier * rate, curve.fold_pull) * factor
    return max(1 - shrinkage, curve.fold_ratio), shrinkage


@inlined
def _steepness(curve: Curve, pull: float, ratio: float, factor: float) -> float:
    """The fall of `ratio**p` for each unit of pull."""
    bend = max(ratio - (1 - curve.p) * pull * factor, 1e-30)
    return curve.p * factor * factor * ratio / bend if pull < curve.fold_pull * PAST_FOLD else 0.0


@reduction
def _total_plain(pool: Pool, start: int, stop: int, multiplier: float, limit: float) -> Sweep:
    costs, rates = pool.table[COST, start:stop], pool.table[RATE, start:stop]
    spent = slope = loss = 0.0
    for i in range(len(costs)):
        cost, factor = costs[i] if rates[i] < limit else 0.0, pool.scratch[i]
        ratio, shrinkage = shrunk(pool.curve, multiplier, rates[i], factor)
        spent += cost * ratio * factor
        slope += cost * rates[i] * _steepness(pool.curve, multiplier * rates[i], ratio, factor)
        loss += cost / rates[i] * shrinkage * shrinkage
    return Sweep(multiplier, spent, slope, 0.5 * loss)


@reduction
def _total_boxed(pool: Pool, start: int, stop: int, multiplier: float, limit: float) -> Sweep:
    table, curve = pool.table, pool.curve
    costs, rates = table[COST, start:stop], table[RATE, start:stop]
    caps, cap_costs = table[CAP, start:stop], table[CAP_COST, start:stop]
    keys = table[BOXED_KEY, start:stop]
    spent = slope = loss = 0.0
    for i in range(len(costs)):
        cost, rate, cap_cost, factor = costs[i], rates[i], cap_costs[i], pool.scratch[i]
        ratio, shrinkage = shrunk(curve, multiplier, rate, factor)
        kept, excess = keys[i] < limit, 1 - caps[i]
        free = kept & (shrinkage > excess)
        spent += cost * ratio * factor if free else (cap_cost if kept else 0.0)
        slope += cost * rate * _steepness(curve, multiplier * rate, ratio, factor) if free else 0.0
        loss += cost / rate * (shrinkage - excess) * (shrinkage + excess) if free else 0.0
    return Sweep(multiplier, spent, slope, 0.5 * loss)


@kernel
def sweep(pool: Pool, count: int, multiplier: float, limit: float) -> Sweep:
    """Total those of the first `count` entries whose key is below `limit`."""
    spent = error = slope = loss = 0.0
    for start in range(0, count, BLOCK):
        stop = min(start + BLOCK, count)
        rates = pool.table[RATE, start:stop]
        find_factors(pool.curve, pool.coefficients, multiplier, rates, pool.scratch)
        if is_boxed(pool):
            part = _total_boxed(pool, start, stop, multiplier, limit)
        else:
            part = _total_plain(pool, start, stop, multiplier, limit)
        spent, error = add_exactly(spent, error, part.spent)
        slope += part.slope
        loss += part.loss
    return Sweep(multiplier, spent, slope, loss)
