"""The compiled steps of `long_row`.

They take `entries` as two rows: values, and for how many entries of the long row each one stands.
"""

import math
from typing import NamedTuple

from .floats import Array, add_exactly, round_down, smallest_positive
from .jit import entry_point, kernel
from .lanes import column, maximum, minimum
from .masks import list_in_range
from .nonconvex import load_values, write_results
from .pool import Pool, Scale, fill, open_pool, rate_at, sweep
from .roots import TERMS, entry_share, fit_curve
from .row import BLOCK, largest_magnitude
from .screen import top_run
from .shrink import shrink, shrink_head
from .stand_ins import FINE_BINS, MOMENTS, fine_floor, list_stand_ins
from .threshold import find_threshold, is_within

STRIDE = 4 * BLOCK  # Entries of the row that are written at a time.
UNSURE_TIES = 4  # Equal entries this near to the threshold, on either side, get no stand-in.
Ball = tuple[float, float, float]  # p, gamma, and the row's largest magnitude.


class Bin(NamedTuple):
    """The bin in which the budget runs out."""

    floor: float
    ceiling: float
    population: int
    above: int  # How many stand-ins the bins above it have.
    whole: float  # What the whole row costs, tiny entries aside.


@entry_point
def top_of(y: Array) -> float:
    return largest_magnitude(y)


@entry_point
def top_run_of(y: Array, ceiling: float) -> tuple[float, int]:
    return top_run(y, ceiling)


@entry_point
def list_window(y: Array, floor: float, ceiling: float, places: Array) -> int:
    """List the places of the magnitudes from `floor` up to, but not including, `ceiling`."""
    low, high = maximum(floor, smallest_positive(y)), round_down(ceiling * (1 - 2.0**-53), y)
    return list_in_range(y, low, high, len(y), places)


@kernel
def _pool_of(
    entries: Array, count: int, ball: Ball, floor: float, constants: Array, space: Array
) -> Pool:
    """A pool of the first `count` entries, beside which there are none from `floor` up."""
    p, scale = ball[0], Scale(ball[1], ball[2])
    pool = open_pool(fit_curve(p, constants, constants[TERMS:]), constants, space, count)
    for i in range(count):
        pool.values[i] = entries[0, i]
    fill(pool, scale, rate_at(p, scale, floor))
    for i in range(count):
        pool.costs[i] *= entries[1, i]
    return pool


@entry_point
def find_window(
    moments: Array, ball: Ball, entries: Array, before: Array, constants: Array, space: Array
) -> tuple[float, float, int, int, float]:
    """The fields of the `Bin`. The stand-ins are left in `entries`."""
    p, gamma, top = ball
    list_stand_ins(moments, top, entries, before)
    pool = _pool_of(entries, before[FINE_BINS - 1], ball, 0.0, constants, space)
    low, high = 0, FINE_BINS - 1
    while low < high:
        level = (low + high) // 2
        rate = rate_at(p, Scale(gamma, top), fine_floor(top, level))
        # A stand-in on the floor itself counts, whatever the rounding of its rate.
        if sweep(pool, pool.curve.entry_pull / rate, rate * (1 + 1e-12)).spent >= 1:
            high = level
        else:
            low = level + 1
    whole, population = sweep(pool, 0.0, math.inf).spent, int(moments[MOMENTS * low])
    return fine_floor(top, low), fine_floor(top, low - 1), population, before[low], whole


@entry_point
def count_sure_ties(entries: Array, ball: Ball, constants: Array, space: Array) -> int:
    """How many of the equal entries for which the last of `entries` stands are surely kept."""
    last = entries.shape[1] - 1
    pool = _pool_of(entries, last + 1, ball, 0.0, constants, space)
    head = sweep(pool, pool.curve.entry_pull / pool.rates[last], pool.rates[last])
    share = minimum((1 - head.spent) / (entry_share(pool.curve) * pool.costs[last]), 1.0)
    return int(maximum(share * entries[1, last] - UNSURE_TIES, 0.0))


@entry_point
def solve_window(
    entries: Array, above: int, ball: Ball, floor: float, constants: Array, space: Array, x: Array
) -> tuple[float, float]:
    """Project the entries behind the first `above`, which are stand-ins, into `x`.

    Returns the multiplier and the slope of the spending, or NaN if the window was the wrong one.
    """
    pool = _pool_of(entries, entries.shape[1], ball, floor, constants, space)
    found = find_threshold(pool, pool.rates[pool.size - 1], 1.0)
    if not is_within(found, rate_at(ball[0], Scale(ball[1], ball[2]), floor)):
        return math.nan, math.nan
    multiplier = shrink(pool, found, ball[1], x)
    for i in range(above):
        if not pool.rates[i] < found.limit:
            return math.nan, math.nan
    for i in range(len(x)):
        x[i] = pool.factors[above + i]
    return multiplier, sweep(pool, multiplier, found.limit).slope


@entry_point
def write_above(
    y: Array,
    floor: float,
    ball: Ball,
    multiplier: float,
    constants: Array,
    places: Array,
    space: Array,
    x: Array,
) -> float:
    """Write the entries from `floor` up on their upper roots, zero the rest, and total the cost."""
    p, gamma, top = ball
    curve, listed = fit_curve(p, constants, constants[TERMS:]), column(places, 0)
    spent = error = 0.0
    for start in range(0, len(y), STRIDE):
        part = y[start : start + STRIDE]
        pool = open_pool(curve, constants, space, list_in_range(part, floor, top, STRIDE, places))
        load_values(pool, part, listed)
        fill(pool, Scale(gamma, top), math.inf)
        spent, error = add_exactly(spent, error, shrink_head(pool, multiplier, math.inf, 1.0, x))
        write_results(pool, listed, x[start : start + STRIDE])
    return spent
