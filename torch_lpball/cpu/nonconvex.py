"""The projection onto the plain ball for 0 < p < 1, one row after another."""

import math

import numpy as np

from ..solvers.limits import INSIDE
from .floats import Array
from .jit import entry_point, inlined, kernel
from .lanes import Column, column
from .pool import Pool, Scale, fill, new_space, open_pool, rate_at, whole_cost
from .roots import TERMS, Curve, fit_curve
from .row import largest_magnitude, own_or_shared
from .screen import (
    BINS,
    BINS_PER_OCTAVE,
    PIECES,
    Cut,
    count_bins,
    fill_steps,
    find_cut,
    fold,
    gather,
    population,
    widen,
)
from .shrink import shrink
from .threshold import find_threshold, is_within
from .write import write_constant

_IN_BALL = -1.0
_FOLDED_FROM = 1024  # A shorter row's own histogram costs little more than that of its maxima.

Work = tuple[Array, Array, Array]  # The constants, a row's histogram and places, and its pool.


def new_constants() -> Array:
    """Room for what depends on p alone, and for fitting it."""
    return np.empty(TERMS + 2 * max(TERMS, BINS_PER_OCTAVE))


def new_work(width: int) -> Work:
    return new_constants(), np.empty(BINS + width, np.uint32), new_space(width)


@inlined
def load_values(pool: Pool, y: Array, places: Column) -> None:
    entries = column(y, 0)
    for i in range(pool.size):
        pool.values[i] = entries[places[i]]


@inlined
def write_results(pool: Pool, places: Column, x: Array) -> None:
    write_constant(x, 0.0)
    results = column(x, 0)
    for i in range(pool.size):
        results[places[i]] = pool.factors[i]


@kernel
def _screen(y: Array, maxima: Array, scale: Scale, curve: Curve, work: Work) -> Cut:
    """Count the bins of the maxima, and those of the whole row if it keeps too many entries."""
    constants, integers, _ = work
    counts, sample = column(integers, 0), maxima
    while True:
        count_bins(sample, scale.top, counts, column(integers, BINS))
        cut = find_cut(counts, len(sample), scale, curve, column(constants, TERMS))
        few = cut.level >= 0 and 5 * population(counts, cut.level) < len(sample)
        if few or len(sample) == len(y):
            return cut
        sample = y


@kernel
def _project_outside(y: Array, cut: Cut, scale: Scale, curve: Curve, work: Work, x: Array) -> float:
    """Project `y` and return the multiplier, in the pool's units, or `_IN_BALL`."""
    constants, integers, space = work
    counts, places, level = column(integers, 0), integers[BINS:], cut.level
    while level >= 0:
        count, floor = gather(y, counts, level, scale, curve, places)
        pool = open_pool(curve, constants, space, count)
        load_values(pool, y, column(places, 0))
        edge = rate_at(curve.p, scale, floor)
        fill(pool, scale, edge)
        if whole_cost(pool) > 1 + INSIDE:
            found = find_threshold(pool, rate_at(curve.p, scale, cut.guess), cut.growth)
            if is_within(found, edge):
                multiplier = shrink(pool, found, scale.gamma, x)
                write_results(pool, column(places, 0), x)
                return multiplier
        level = widen(counts, level) if floor > 0 else -1
    return _IN_BALL


@kernel
def _project_row(y: Array, gamma: float, curve: Curve, work: Work, x: Array) -> float:
    maxima = y
    if len(y) >= _FOLDED_FROM:
        maxima = x[: (len(y) + PIECES - 1) // PIECES]  # It is free until the result is written.
        fold(y, maxima)
    top = largest_magnitude(maxima)
    if not math.isfinite(top) or (gamma == 0 and top > 0):
        write_constant(x, 0 * top)
        return 0 * top
    if top > 0 and gamma < math.inf:
        scale = Scale(gamma, top)
        cut = _screen(y, maxima, scale, curve, work)
        multiplier = _project_outside(y, cut, scale, curve, work, x)
        if multiplier != _IN_BALL:
            return multiplier / curve.p * top / gamma * top
    entries, results = column(y, 0), column(x, 0)
    for i in range(len(y)):
        results[i] = entries[i]
    return 0.0


@entry_point
def project_nonconvex(
    y: Array,
    p: Array,
    gamma: Array,
    x: Array,
    multipliers: Array,
    work: Work,
    start: int,
    stop: int,
) -> None:
    """Project the rows from `start` to `stop` into `x`."""
    constants, curve = work[0], Curve(math.nan, 0.0, 0.0, 0.0, 0.0, start < 0)
    for r in range(start, stop):
        if p[own_or_shared(p, r)] != curve.p:
            curve = fit_curve(p[own_or_shared(p, r)], constants, constants[TERMS:])
            fill_steps(curve.p, column(constants, TERMS))
        budget = gamma[own_or_shared(gamma, r)]
        multipliers[r] = _project_row(y[r], budget, curve, work, x[r])
