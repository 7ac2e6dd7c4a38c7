"""The searches that each row gets: the default, and then the proof if one is asked for."""

import math

import numpy as np

from ...solvers.limits import HORIZON, INSIDE
from ..floats import Array
from ..jit import entry_point, kernel, pasted
from ..roots import TERMS, fit_curve
from ..row import Row, Sets, cap_of, largest_magnitude, own_or_shared, row_at
from ..write import write_if_trivial
from .items import HEAD_ROWS, LIST_ROWS, TABLE_ROWS, Items
from .search import FEWEST_NODES, NODE_WORK, Report, Space, search
from .tree import NODE_FIELDS, Tree
from .window import PADDING, POOL_LISTS, POOL_VALUES, Pool

Effort = tuple[int, int, bool]  # The work for the default and for a proof; whether that is `exact`.
Arrays = tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array, Array]

_FINEST_QUANTUM = 1e-9  # Of gamma.


def new_arrays(y: Array, room: int, work: int) -> Arrays:
    """Work space for up to `room` items of a row of `y`. Only the pages in use are ever touched."""
    # The stride keeps the rows from competing for the same cache lines.
    stride, slots = math.ceil(room / 512) * 512 + PADDING, work // NODE_WORK + FEWEST_NODES + 2
    return (
        np.empty((TABLE_ROWS, stride)),
        np.empty((LIST_ROWS, stride), np.uint32),
        np.empty((HEAD_ROWS, stride), np.uint8),
        np.empty(TERMS),
        np.empty((POOL_VALUES, stride)),
        np.empty((POOL_LISTS, y.shape[1] + PADDING), np.uint32),
        np.empty((NODE_FIELDS, slots)),
        np.empty(work + (FEWEST_NODES + 2) * stride, np.uint8),
        np.empty(slots, np.uint32),
        np.empty(y.shape[1], y.dtype),
    )


@pasted
def _open_space(p: float, arrays: Arrays) -> Space:
    table, lists, heads, coefficients, pooled, pool_lists, nodes, roles, heap, _ = arrays
    curve = fit_curve(p, coefficients, table[0])
    items = Items(table, lists, heads, curve, coefficients, min(1 / p, 1e300), 2.0 ** (-1020 * p))
    return Space(items, Pool(pooled, pool_lists), Tree(nodes, roles, heap))


@kernel
def _advantage(y: Array, top: float, one: Array, other: Array) -> float:
    """How much nearer to `y` one point is than the other, over `top`."""
    total = 0.0
    for place in range(len(y)):
        a, b, target = np.float64(one[place]), np.float64(other[place]), np.float64(y[place])
        total += (a - b) * (0.5 * (target - a) / top + 0.5 * (target - b) / top)
    return total


@kernel
def _spendable(weight: Array, gamma: float) -> float:
    """At p = 0, gamma cut to a multiple of the weights' common divisor, which tightens bounds."""
    quantum = 0.0
    for value in weight:
        while value and np.rint(value / quantum) * quantum != value:
            quantum, value = value, quantum % value
        if 0 < quantum < _FINEST_QUANTUM * gamma:
            return gamma
    return min(gamma, np.floor(gamma * (1 + INSIDE) / quantum) * quantum) if quantum else gamma


@kernel
def _default(space: Space, row: Row, top: float, work: int, x: Array) -> Report:
    report = search(space, row, top, HORIZON, work, x[:0], x)
    if space.items.curve.p == 0 and not report.proven:  # Light entries anywhere may still fit.
        report = search(space, row, top, len(x), work, x, x)
    return report


@kernel
def _project_row(space: Space, row: Row, effort: Effort, x: Array, other: Array) -> Report:
    work, proof, exact = effort
    if space.items.curve.p == 0:
        row = Row(row.y, _spendable(row.weight, row.gamma), row.weight, row.lower, row.upper)
    top = largest_magnitude(row.y)
    if write_if_trivial(row, top, x):
        return Report(0 * top, 0 * top, math.isfinite(top), math.isfinite(top), True)
    report = _default(space, row, top, work, x)
    if len(row.lower) and not report.beats_clipping:
        _default(
            space, Row(row.y, row.gamma, row.weight, row.lower[:0], row.upper[:0]), top, work, other
        )
        for place in range(len(x)):
            other[place] = math.copysign(min(abs(other[place]), cap_of(row, place)), other[place])
        if _advantage(row.y, top, other, x) > 0:
            horizon = HORIZON if space.items.curve.p else len(x)
            report = search(space, row, top, horizon, work, other, x)
    if proof == 0 or report.proven:
        return report
    final = search(space, row, top, len(x), proof, x, x if exact else other)
    if exact:
        return final
    gap = min(final.gap + max(_advantage(row.y, top, other, x), 0.0) * top, report.gap)
    return Report(report.multiplier, gap, report.local, False, True)


@entry_point
def project_knapsack(
    y: Array,
    p: Array,
    sets: Sets,
    effort: Effort,
    x: Array,
    reports: Array,
    arrays: Arrays,
    start: int,
    stop: int,
) -> None:
    """Project the rows from `start` to `stop` into `x`, and fill in their three reports.

    A row that needs more room than `arrays` have raises OverflowError.
    """
    space = _open_space(p[own_or_shared(p, start)], arrays)
    for r in range(start, stop):
        if p[own_or_shared(p, r)] != space.items.curve.p:
            space = _open_space(p[own_or_shared(p, r)], arrays)
        report = _project_row(space, row_at(y, sets, r), effort, x[r], arrays[-1])
        reports[0, r], reports[1, r] = report.multiplier, report.gap
        reports[2, r] = report.proven if effort[2] else report.local
