"""The projection for p = 1: Newton's method on the multiplier, with no sort.

Multipliers here are for weights divided by `unit`, the heaviest weight that may be kept. That keeps
them and their slopes within the range of a double, whatever the range of the weights.
"""

import math

import numpy as np

from ..solvers.limits import INSIDE, OVERSPEND
from .floats import Array, add_exactly
from .jit import entry_point, inlined, kernel, reduction
from .lanes import from_bits, to_bits
from .row import BLOCK, Row, Sets, cap_of, largest_magnitude, row_at, row_slice, weight_of
from .write import write_clipped, write_entry, write_if_trivial

_LARGEST = np.finfo(np.float64).max


@inlined
def _shrunk(magnitude: float, weight: float, base: float, offset: float) -> float:
    """An entry shrunk by the multiplier `base + offset`, whose parts may be too unlike to add."""
    shrunk = min(weight * ((magnitude / weight - base) - offset), magnitude)
    return -1.0 if weight > 1 else (shrunk if weight > 0 else magnitude)


@kernel
def _shrink(block: Row, unit: float, base: float, offset: float, values: Array) -> None:
    """The block's magnitudes at a multiplier, before zero or the box stops them."""
    y, weights = block.y, block.weight
    if len(weights):
        for i in range(len(y)):
            values[i] = _shrunk(abs(np.float64(y[i])), weights[i] / unit, base, offset)
    else:
        for i in range(len(y)):
            values[i] = (abs(np.float64(y[i])) - base) - offset


@reduction
def _total(block: Row, per_unit: float, values: Array) -> tuple[float, float]:
    spent = slope = 0.0
    for i in range(len(block.y)):
        value, weight, cap = values[i], weight_of(block, i), cap_of(block, i)
        spent += weight * min(max(value, 0.0), cap)
        slope += weight * min(weight * per_unit, 1.0) if (value >= 0) & (value < cap) else 0.0
    return spent, slope


@kernel
def _sweep(
    row: Row, unit: float, base: float, offset: float, scratch: Array
) -> tuple[float, float]:
    """By how much the row overspends, and how fast that falls as the multiplier grows."""
    spent = error = slope = 0.0
    for start in range(0, len(row.y), BLOCK):
        block = row_slice(row, start, start + BLOCK)
        _shrink(block, unit, base, offset, scratch)
        part, part_slope = _total(block, 1 / unit, scratch)
        spent, error = add_exactly(spent, error, part)
        slope += part_slope
    return (spent if spent < math.inf else math.inf) - row.gamma, slope


@kernel
def _search(
    row: Row, unit: float, base: float, sign: float, most: float, scratch: Array
) -> tuple[float, bool]:
    """How far from `base`, in the direction `sign`, the multiplier that spends gamma lies.

    If no double hits it, this is the nearest one within budget, and the flag is False.
    """
    near, far, distance = 0.0, most, 0.0
    for step in range(200):
        excess, slope = _sweep(row, unit, base, sign * distance, scratch)
        if abs(excess) <= 0.02 * OVERSPEND * row.gamma:
            return distance, True
        near, far = (distance, far) if sign * excess > 0 else (near, distance)
        apart = to_bits(far) - to_bits(near)
        if apart <= 1:
            break
        trial = distance + sign * excess / slope
        if trial == distance:
            trial = from_bits(to_bits(distance) + (1 if distance == near else -1))
        if not near < trial < far or (step > 24 and step % 2 == 1):
            trial = 0.5 * near + 0.5 * far if step < 8 else from_bits(to_bits(near) + apart // 2)
        distance = trial
    return far if sign > 0 else near, False


@kernel
def _choose_unit(row: Row, scratch: Array) -> tuple[float, float]:
    """The unit of the weights, and a multiplier that brings the row into the ball."""
    unit = largest_magnitude(row.weight)
    while True:
        most = lighter = 0.0  # The latter is the heaviest weight that no multiplier can drop.
        for place in range(len(row.weight)):
            weight = row.weight[place]
            if 0 < weight <= unit and row.y[place] != 0:
                dropped_at = abs(row.y[place]) / (weight / unit)
                most = max(most, dropped_at)
                lighter = max(lighter, weight if dropped_at > _LARGEST else 0.0)
        if lighter == 0 or _sweep(row, unit, _LARGEST, 0.0, scratch)[0] <= 0:
            return unit, min(most, _LARGEST)
        unit = lighter


@kernel
def _project_row(row: Row, scratch: Array, x: Array) -> float:
    top = largest_magnitude(row.y)
    if write_if_trivial(row, top, x):
        return 0 * top
    # In an infinite unit nothing is shrunk.
    if _sweep(row, math.inf, 0.0, 0.0, scratch)[0] <= INSIDE * row.gamma:
        write_clipped(row, x)
        return 0.0
    unit, most = _choose_unit(row, scratch) if len(row.weight) else (1.0, top)
    multiplier, exact = _search(row, unit, 0.0, 1.0, most, scratch)
    offset = 0.0
    if not exact:  # Gamma is small beside the entries, so it takes a second, finer number.
        offset = -_search(row, unit, multiplier, -1.0, multiplier * 2.0**-51, scratch)[0]
    for start in range(0, len(x), BLOCK):
        block, results = row_slice(row, start, start + BLOCK), x[start : start + BLOCK]
        _shrink(block, unit, multiplier, offset, scratch)
        for i in range(len(results)):
            write_entry(block, results, i, max(scratch[i], 0.0))
    return multiplier / unit


@entry_point
def project_l1(
    y: Array,
    sets: Sets,
    x: Array,
    multipliers: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    """Project the rows from `start` to `stop` into `x`."""
    for r in range(start, stop):
        multipliers[r] = _project_row(row_at(y, sets, r), scratch, x[r])
