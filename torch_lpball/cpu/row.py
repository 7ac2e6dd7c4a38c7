"""One row of a batch, as the kernels see it."""

import math
from typing import NamedTuple

import numpy as np

from .floats import Array
from .jit import inlined, kernel, pasted
from .lanes import from_bits, maximum, to_bits

BLOCK = 512  # Entries handled at a time: their scratch space stays in the first-level cache.

Sets = tuple[Array, Array, Array, Array]  # The gamma, weight, lower and upper of a batch.


class Row(NamedTuple):
    """An absent weight or box is an empty array."""

    y: Array
    gamma: float
    weight: Array
    lower: Array
    upper: Array


@inlined
def own_or_shared(batch: Array, r: int) -> int:
    """Where row `r` is in an array that has one row for each problem, or one for all."""
    return r if len(batch) > 1 else 0


@pasted
def row_at(y: Array, sets: Sets, r: int) -> Row:
    gamma, weight, lower, upper = sets
    return Row(
        y[r],
        gamma[own_or_shared(gamma, r)],
        weight[own_or_shared(weight, r)],
        lower[own_or_shared(lower, r)],
        upper[own_or_shared(upper, r)],
    )


@pasted
def row_slice(row: Row, start: int, stop: int) -> Row:
    weight, lower, upper = row.weight[start:stop], row.lower[start:stop], row.upper[start:stop]
    return Row(row.y[start:stop], row.gamma, weight, lower, upper)


@inlined
def weight_of(row: Row, place: int) -> float:
    return row.weight[place] if len(row.weight) else 1.0


@inlined
def cap_of(row: Row, place: int) -> float:
    """The box's bound on the side of the entry's sign."""
    if len(row.lower) == 0:
        return math.inf
    below, above = abs(np.float64(row.lower[place])), abs(np.float64(row.upper[place]))
    return below if row.y[place] < 0 else above


@kernel
def largest_magnitude(y: Array) -> float:
    """The largest magnitude, which is not finite if any entry is not."""
    if y.itemsize == 4:  # Twice as many fit into a vector if they are not widened first.
        narrow = np.int32(0)
        for i in range(len(y)):
            narrow = max(narrow, np.float32(abs(y[i])).view(np.int32))
        return np.float64(np.int32(narrow).view(np.float32))
    wide = 0
    for i in range(len(y)):
        wide = maximum(wide, to_bits(abs(y[i])))
    return from_bits(wide)
