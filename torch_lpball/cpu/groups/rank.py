"""Passes over a whole row of groups: their keys, whether it is inside, and writing it."""

import math

import numpy as np

from ...solvers.limits import INSIDE, MEANS
from ..floats import Array, Index, add_exactly, power
from ..jit import inlined, kernel
from ..lanes import from_bits, to_bits
from ..row import Row, weight_of
from .admit import TAME
from .curve import SMALLEST_SQUARE


@inlined
def clipped(row: Row, place: Index) -> float:
    y, lower, upper = row.y[place], row.lower[place], row.upper[place]
    y = lower if y < lower else y
    return upper if y > upper else y


@inlined
def _sum_groups(row: Row, group: int, gains: Array, squares: Array) -> None:
    for place in range(len(gains)):
        gain = square = 0.0
        for k in range(group):
            at = np.uint64(place * group + k)
            y, x = np.float64(row.y[at]), np.float64(clipped(row, at))
            gain += x * (y - 0.5 * x)
            square += y * y
        gains[place], squares[place] = gain, square


@kernel
def measure_groups(row: Row, group: int, gains: Array, squares: Array) -> bool:
    """What keeping each group whole gains, and its squared norm. False if these are not tame."""
    if group == 3:  # Pixels. With the size known, the loop over the groups is vectorised.
        _sum_groups(row, 3, gains, squares)
    else:
        _sum_groups(row, group, gains, squares)
    largest = 0
    for place in range(len(squares)):
        largest = max(largest, to_bits(abs(squares[place])))  # NaN has the largest bits of all.
    return from_bits(largest) < TAME


@kernel
def bound_thresholds(row: Row, p: float, keys: Array, squares: Array) -> None:
    """Replace gains by upper bounds on the thresholds; by 0 where a group cannot move or is free.

    A group gains no more than a single entry of its norm would, with a cap that gains the same.
    """
    most = math.inf if len(row.weight) else math.pow(MEANS * row.gamma, 1 / p)
    for place in range(len(keys)):
        gain, square = keys[place], squares[place]
        a = math.sqrt(square)
        cap = 2 * gain / (a + math.sqrt(max(square * (1 - 1e-14) - 2 * gain, 0.0)))
        z = max(min(min(2 * (1 - p) / (2 - p) * a, most), cap), SMALLEST_SQUARE)
        keys[place] = (
            (a - 0.5 * z) * power(z, 1 - p) * (row.gamma * (1 + 1e-9)) if gain > 0 else 0.0
        )
    for place in range(len(row.weight)):
        keys[place] = keys[place] / row.weight[place] if row.weight[place] > 0 else 0.0


@kernel
def is_inside(row: Row, p: float, group: int) -> bool:
    """Whether clipping alone surely brings the row into the ball."""
    spent = error = 0.0
    for place in range(len(row.y) // group):
        square, size = 0.0, 0.0
        for at in range(place * group, (place + 1) * group):
            x = np.float64(clipped(row, at))
            square, size = square + x * x, size + abs(x)
        if size > 0:
            cost = math.pow(square + SMALLEST_SQUARE, 0.5 * p) * weight_of(row, place)
            spent, error = add_exactly(spent, error, cost)
            if not spent <= row.gamma * (1 + INSIDE):
                return False
    return True


@kernel
def write_whole(row: Row, x: Array, start: int, stop: int) -> None:
    for at in range(start, stop):
        x[at] = clipped(row, at)


@kernel
def write_zeros(row: Row, group: int, x: Array) -> None:
    """Zero every group except those that a zero weight frees."""
    for at in range(len(x)):
        x[at] = 0.0
    for place in range(len(row.weight)):
        if row.weight[place] == 0:
            write_whole(row, x, place * group, (place + 1) * group)
