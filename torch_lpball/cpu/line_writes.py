"""The passes of `core.in_place` that store results, and what a ball's survivors would spend."""

import numpy as np

from .floats import Array, power, round_down
from .jit import entry_point, inlined, kernel, reduction
from .line_reads import Stream, load_line
from .masks import WORD, in_range, pop_first
from .roots import TERMS, Curve, find_factors, fit_curve

# Rows of work space. Each has room for a line, and for the fit of the polynomial.
SIZE, COST, RATE, FACTOR, COEFFICIENT = range(5)
FIELDS, LEAST_ROOM = 5, 2 * TERMS


@kernel
def _curve(p: float, space: Array) -> Curve:
    """At p = 0 and p = 1, no curve is needed."""
    return fit_curve(p if 0 < p < 1 else 0.5, space[COEFFICIENT], space[FACTOR])


@kernel
def _shrink(p: float, curve: Curve, threshold: float, space: Array, count: int) -> None:
    """Replace the first `count` sizes by what they keep, and write what they then cost."""
    sizes, costs = space[SIZE, :count], space[COST, :count]
    if p == 0 or p == 1:
        for i in range(count):
            costs[i] = sizes[i] = sizes[i] - p * threshold
        return
    rates, factors = space[RATE, :count], space[FACTOR, :count]
    unit = power(threshold, -p) if threshold > 0 else 0.0
    for i in range(count):
        closeness, costs[i] = threshold / sizes[i], power(sizes[i], p)
        rates[i] = closeness * costs[i] * unit * closeness
    find_factors(curve, space[COEFFICIENT], curve.entry_pull, rates, factors)
    for i in range(count):
        ratio = 1 - curve.entry_pull * rates[i] * factors[i]
        sizes[i] *= ratio
        costs[i] *= ratio * factors[i]


@reduction
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@entry_point
def spend(magnitudes: Array, masses: Array, threshold: float, p: float, space: Array) -> float:
    curve = _curve(p, space)
    for i in range(len(magnitudes)):
        space[SIZE, i] = magnitudes[i]
    _shrink(p, curve, threshold, space, len(magnitudes))
    return _dot(masses, space[COST])


@inlined
def _survivors(points: Array, start: int, floor: float, ties: int) -> tuple[int, int]:
    """The mask of a word's survivors, and how many ties are still to be kept after it."""
    tied = in_range(points, start, floor, floor)
    mask = in_range(points, start, floor, np.inf) & ~tied
    while ties and tied:
        offset, tied = pop_first(tied)
        mask, ties = mask | 1 << offset, ties - 1
    return mask, ties


@kernel
def _list_survivors(points: Array, floor: float, ties: int, places: Array, sizes: Array) -> int:
    count = np.uint64(0)
    for start in range(0, len(points), WORD):
        mask, ties = _survivors(points, start, floor, ties)
        while mask:
            offset, mask = pop_first(mask)
            places[count], sizes[count] = start + offset, abs(points[np.uint64(start + offset)])
            count += np.uint64(1)
    return int(count)


@inlined
def _write_by_table(
    points: Array, floor: float, ties: int, threshold: float, shares: Array, results: Array
) -> None:
    """`shares` runs over `threshold / magnitude` from 0 to 1, and has one cell more."""
    least, cells = np.float32(threshold), np.float32(len(shares) - 2)
    for start in range(0, len(points), WORD):
        mask, ties = _survivors(points, start, floor, ties)
        while mask:
            offset, mask = pop_first(mask)
            place = np.uint64(start + offset)
            position = least / abs(points[place]) * cells
            below, above = (
                shares[np.uint64(np.int64(position))],
                shares[np.uint64(np.int64(position) + 1)],
            )
            results[place] = points[place] * (
                below + (position - np.trunc(position)) * (above - below)
            )


@reduction
def _round_inwards(p: float, sizes: Array, costs: Array, like: Array) -> float:
    """Also totals the costs after it, from their tangents, which lie above them."""
    total = 0.0
    for i in range(len(sizes)):
        rounded = round_down(sizes[i], like)
        total += costs[i] * (1 - p * (sizes[i] - rounded) / sizes[i])
        sizes[i] = rounded
    return total


@entry_point
def shrink_lines(
    stream: Stream,
    plan: tuple[Array, Array, Array],
    given: tuple[int, Array, Array],
    p: float,
    shares: Array,
    places: Array,
    space: Array,
    spent: Array,
) -> None:
    """Carry out `core.in_place.writing.Shrinking`, by a table of `shares` if there is one.

    `given` starts with the stream's first place. If there is room for what each line has `spent`,
    the results are rounded towards zero.
    """
    weights, remainders, _, room, _ = stream
    (floors, thresholds, ties), (first, given_places, given_values) = plan, given
    curve, sizes, at = _curve(p, space), space[SIZE], np.uint64(0)
    for line in range(len(floors)):
        points, start = room[: load_line(stream, line)], line * len(room)
        results, rest = weights[start : start + len(room)], remainders[start : start + len(room)]
        for i in range(len(results)):
            results[i] = 0

        if len(shares):
            _write_by_table(points, floors[line], ties[line], thresholds[line], shares, results)
        elif floors[line] < np.inf:
            count = _list_survivors(points, floors[line], ties[line], places, sizes)
            _shrink(p, curve, thresholds[line], space, count)
            if len(spent):
                spent[line] = _round_inwards(p, sizes[:count], space[COST], room)
            for i in range(count):
                results[places[i]] = np.copysign(sizes[i], points[places[i]])
        while at < len(given_places) and given_places[at] - first < start + len(room):
            weights[np.uint64(given_places[at] - first)] = given_values[at]
            at += np.uint64(1)
        for i in range(len(rest)):
            rest[i] = points[i] - results[i]


@entry_point
def scale_lines(stream: Stream, factors: Array) -> None:
    weights, remainders, _, points, _ = stream
    for line in range(len(factors)):
        start, factor = line * len(points), factors[line]
        own = slice(start, start + load_line(stream, line))
        results, rest = weights[own], remainders[own]
        for i in range(len(results)):
            results[i] = points[i] * factor + points.dtype.type(0)  # The sum turns -0 into 0.
        for i in range(len(rest)):
            rest[i] = points[i] - results[i]
