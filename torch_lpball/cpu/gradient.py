"""The gradient in `y`, from the kept entries alone. `solvers.derivative` states the system."""

import math

import numpy as np

from .floats import Array, smallest_positive
from .jit import entry_point, inlined, kernel
from .masks import list_in_range
from .row import Row, Sets, cap_of, own_or_shared, row_at, weight_of
from .write import write_constant


@inlined
def _curvature(row: Row, p: float, x: Array, place: int) -> float:
    size = abs(np.float64(x[place]))
    return 1 - (1 - p) * (abs(row.y[place]) - size) / size


@kernel
def _list_free(row: Row, x: Array, places: Array) -> int:
    """List the entries that are neither zero nor held by the box. None count if none has shrunk."""
    count, shrunk = 0, False
    for place in places[: list_in_range(x, smallest_positive(x), math.inf, len(x), places)]:
        moved = x[place] != row.y[place]
        if not (moved and abs(x[place]) == cap_of(row, place)):
            places[count], count, shrunk = place, count + 1, shrunk | moved
    return count if shrunk else 0


@kernel
def _pull_back_row(
    row: Row, p: float, x: Array, grad: Array, places: Array, slopes: Array, out: Array
) -> bool:
    """False leaves the row to the general formula, as when the constraint does not bind."""
    free = places[: _list_free(row, x, places)]
    if len(free) == 0:
        return False
    pivot = free[0]  # Its curvature may be zero or negative, so it is eliminated.
    for place in free:
        if _curvature(row, p, x, place) < _curvature(row, p, x, pivot):
            pivot = place
    drift = stiffness = 0.0
    for k, place in enumerate(free):
        ratio = np.float64(x[place]) / x[pivot]
        slope = weight_of(row, place) / weight_of(row, pivot) * abs(ratio) ** (p - 1)
        slopes[k] = math.copysign(slope, ratio)
        if place != pivot:
            share = slopes[k] / _curvature(row, p, x, place)
            drift, stiffness = drift + share * grad[place], stiffness + share * slopes[k]
    curvature = _curvature(row, p, x, pivot)
    determinant = 1 + curvature * stiffness
    price = (grad[pivot] + curvature * drift) / determinant
    write_constant(out, 0.0)
    for k, place in enumerate(free):
        out[place] = (grad[place] - price * slopes[k]) / _curvature(row, p, x, place)
    out[pivot] = (stiffness * grad[pivot] - drift) / determinant
    return math.isfinite(price + stiffness)


@entry_point
def pull_back_rows(
    y: Array,
    p: Array,
    sets: Sets,
    x: Array,
    grad: Array,
    work: tuple[Array, Array],
    out: Array,
    done: Array,
    start: int,
    stop: int,
) -> None:
    """Write the gradients of the rows from `start` to `stop`, and which of them are `done`."""
    for r in range(start, stop):
        row, exponent = row_at(y, sets, r), p[own_or_shared(p, r)]
        own_grad = grad[own_or_shared(grad, r)]
        done[r] = _pull_back_row(row, exponent, x[r], own_grad, work[0], work[1], out[r])
