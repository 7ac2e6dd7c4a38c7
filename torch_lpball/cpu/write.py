"""Writing a row's result, rounded towards zero so that it stays in the ball."""

import math

import numpy as np

from .floats import Array, round_down
from .jit import inlined, kernel
from .row import Row, cap_of


@kernel
def write_constant(x: Array, value: float) -> None:
    for place in range(len(x)):
        x[place] = value


@inlined
def write_entry(row: Row, x: Array, place: int, magnitude: float) -> None:
    if magnitude != abs(row.y[place]):
        magnitude = round_down(magnitude, x)
    # Adding zero turns a dropped negative entry's -0.0 into 0.0.
    x[place] = math.copysign(min(magnitude, cap_of(row, place)), row.y[place]) + 0.0


@kernel
def write_clipped(row: Row, x: Array) -> None:
    """The result for a row that the box alone brings into the ball."""
    for place in range(len(x)):
        x[place] = row.y[place]
    for place in range(len(row.lower)):
        if abs(x[place]) > cap_of(row, place):
            x[place] = math.copysign(cap_of(row, place), x[place])


@kernel
def write_dropped(row: Row, x: Array) -> None:
    """Zero every entry except those that a zero weight frees."""
    write_constant(x, 0.0)
    for place in range(len(row.weight)):
        if row.weight[place] == 0:
            write_entry(row, x, place, abs(np.float64(row.y[place])))


@kernel
def write_if_trivial(row: Row, top: float, x: Array) -> bool:
    """Write the result if the largest magnitude, `top`, or gamma alone decides it."""
    if not math.isfinite(top):
        write_constant(x, math.nan)
    elif top == 0 or row.gamma == math.inf:
        write_clipped(row, x)
    elif row.gamma == 0:
        write_dropped(row, x)
    else:
        return False
    return True
