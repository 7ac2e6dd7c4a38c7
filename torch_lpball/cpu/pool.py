"""The pool: the entries of one row that may survive, and the sweep that totals them.

Everything in it is free of scale. Costs are shares of gamma, so the budget is 1; squared
distances are in units of the row's largest magnitude; and a multiplier includes the factor p.
"""

import math
from typing import NamedTuple

import numpy as np

from .floats import Array, add_aside, log_of_power, polynomial, two_to
from .jit import inlined, kernel
from .lanes import (
    LANES,
    Column,
    Lanes,
    column,
    fabs,
    load,
    maximum,
    minimum,
    repeated,
    store,
    total,
    where,
)
from .roots import TERMS, Curve, depth_at, polish

_COLUMNS = 4
_PADDING = 3 * LANES  # Loops run on whole lanes, and one reads a step ahead.
_LAST_RATE = 1e300


class Pool(NamedTuple):
    """Columns with a number for each entry. Blanks, which cost nothing, follow the last."""

    curve: Curve
    coefficients: Column  # Of the curve's polynomial.
    size: int
    values: Column  # The entries, with their signs.
    costs: Column  # Were they kept whole.
    rates: Column  # The pull for each unit of the multiplier. Lower rates are kept first.
    factors: Column  # For work.


class Scale(NamedTuple):
    """The units of a row's costs and distances."""

    gamma: float
    top: float  # The largest magnitude.


class Sweep(NamedTuple):
    """The totals of some entries that sit on their upper roots."""

    multiplier: float
    spent: float
    slope: float  # How fast `spent` falls as the multiplier grows.
    steepening: float  # How fast the slope grows, as a share of itself.
    loss: float  # Half the squared distance.
    anchor: float  # Where the entries were really totalled, if these totals are extrapolated.


def new_space(count: int) -> Array:
    """Room for a pool. Only the pages that its entries need are ever touched."""
    return np.empty(_COLUMNS * (count + _PADDING))


@inlined
def open_pool(curve: Curve, coefficients: Array, space: Array, count: int) -> Pool:
    room = (count + _PADDING) // LANES * LANES
    values, costs = column(space, 0), column(space, room)
    rates, factors = column(space, 2 * room), column(space, 3 * room)
    return Pool(curve, column(coefficients, 0), count, values, costs, rates, factors)


@inlined
def _cost_and_rate(magnitude: Lanes, powered: Lanes, scale: Scale) -> tuple[Lanes, Lanes]:
    """Both within a range that products cannot leave. Entries too small to square come last."""
    cost, smallness = minimum(maximum(powered / scale.gamma, 1e-100), 1e100), scale.top / magnitude
    rate = minimum(cost * smallness * smallness, _LAST_RATE)
    return cost, where(smallness < 1e140, rate, _LAST_RATE)


@kernel
def rate_at(p: float, scale: Scale, magnitude: float) -> float:
    return _cost_and_rate(magnitude, magnitude**p, scale)[1] if magnitude > 0 else math.inf


@kernel
def fill(pool: Pool, scale: Scale, edge: float) -> None:
    """Work out the costs and rates from the values.

    `edge` is the lowest rate that an entry outside the pool may have. The blanks take it.
    """
    count, values, costs, rates = pool.size, pool.values, pool.costs, pool.rates
    store(values, count, repeated(scale.top))
    # Short loops, since the processor overlaps their steps better than those of a long one.
    for i in range(0, count, LANES):
        exponent, fraction = log_of_power(fabs(load(values, i)), pool.curve.p)
        store(rates, i, exponent)
        store(costs, i, fraction)
    for i in range(0, count, LANES):
        powered = two_to(load(rates, i), load(costs, i))
        cost, rate = _cost_and_rate(fabs(load(values, i)), powered, scale)
        store(costs, i, cost)
        store(rates, i, rate)
    store(costs, count, repeated(0.0))
    store(rates, count, repeated(edge))
    store(rates, count + LANES, repeated(edge))


@kernel
def whole_cost(pool: Pool) -> float:
    whole = lost = repeated(0.0)
    for i in range(0, pool.size, LANES):
        whole, lost = add_aside(whole, lost, load(pool.costs, i))
    return total(whole + lost)


@kernel
def find_factors(pool: Pool, multiplier: float) -> None:
    """Put the factor of each entry's upper root into `pool.factors`."""
    curve, rates = pool.curve, pool.rates
    depth = depth_at(curve, multiplier, load(rates, 0))
    for i in range(0, pool.size, LANES):
        # The next square root runs beside this polynomial.
        ahead = depth_at(curve, multiplier, load(rates, i + LANES))
        store(pool.factors, i, polynomial(pool.coefficients, TERMS, depth))
        depth = ahead
    if not curve.exact:
        polish(curve, multiplier, rates, pool.factors, pool.size)


@kernel
def sweep(pool: Pool, multiplier: float, limit: float) -> Sweep:
    """Total the entries whose rate is below `limit`."""
    find_factors(pool, multiplier)
    p = pool.curve.p
    spent = lost = slope = bend = loss = repeated(0.0)
    for i in range(0, pool.size, LANES):
        rate, factor = load(pool.rates, i), load(pool.factors, i)
        price = where(rate < limit, load(pool.costs, i), 0.0) * factor  # Of a unit of the ratio.
        drag = where(rate < limit, rate, 0.0) * factor
        shrinkage = multiplier * drag
        ratio = 1.0 - shrinkage
        stiffness = 1.0 / maximum(1.0 - (2 - p) * shrinkage, 1e-30)  # Infinite at the fold.
        steepness = price * ratio * drag * stiffness
        spent, lost = add_aside(spent, lost, price * ratio)
        slope += steepness
        bend += steepness * shrinkage * stiffness * ((2 - p) * ratio * stiffness + (1 - 2 * p))
        loss += price * shrinkage
    slopes = total(slope)
    steepening = total(bend) / slopes / multiplier if slopes * multiplier > 0 else 0.0
    losses = 0.5 * multiplier * total(loss)
    return Sweep(multiplier, total(spent + lost), p * slopes, steepening, losses, multiplier)


@inlined
def spending_near(known: Sweep, multiplier: float) -> float:
    """The spending to second order: too little below `known.multiplier`, and too much above.

    That is so because every derivative of the spending is negative.
    """
    step = multiplier - known.multiplier
    return known.spent - known.slope * step * (1 + 0.5 * known.steepening * step)


@inlined
def multiplier_near(known: Sweep, budget: float) -> float:
    """Where `spending_near` meets `budget`."""
    step = (known.spent - budget) / known.slope
    return known.multiplier + 2 * step / (
        1 + math.sqrt(maximum(1 + 2 * known.steepening * step, 0))
    )
