"""A long row in summary: two stand-ins for each narrow bin of magnitudes.

They are the two-point Gauss rule of the bin's entries. It matches their first four moments, so
at any multiplier the stand-ins spend what the entries would, to about 1e-12.
"""

import math

import numpy as np

from .floats import FRACTION_BITS, Array
from .jit import entry_point, inlined
from .lanes import LANES, column, fabs, from_bits, load, maximum, minimum, store, to_bits

_LEADING_BITS = 8
FINE_BINS = 32 << _LEADING_BITS  # Bin 0 holds the largest entry, and the last one all that is tiny.
MOMENTS = LANES
_SHIFT = FRACTION_BITS - _LEADING_BITS
_STEP = np.repeat([0.0, 1.0], MOMENTS)  # Lanes from it have their zeros first, and then ones.


@inlined
def fine_floor(top: float, level: int) -> float:
    """The smallest magnitude in a bin."""
    return from_bits(((to_bits(top) >> _SHIFT) - level) << _SHIFT) if level < FINE_BINS - 1 else 0.0


@entry_point
def add_moments(y: Array, top: float, moments: Array) -> None:
    """Add the powers 0 to 3 of each entry's offset in its bin, which is below 1, to that bin."""
    first, entries, sums = to_bits(top) >> _SHIFT, column(y, 0), column(moments, 0)
    once, twice, thrice = (
        load(column(_STEP, 0), 3),
        load(column(_STEP, 0), 2),
        load(column(_STEP, 0), 1),
    )
    for i in range(len(y)):
        word = to_bits(fabs(entries[i]))
        at = MOMENTS * minimum(first - (word >> _SHIFT), FINE_BINS - 1)
        less_one = (word & ((1 << _SHIFT) - 1)) * 2.0**-_SHIFT - 1
        powers = (1.0 + less_one * once) * (1.0 + less_one * twice) * (1.0 + less_one * thrice)
        store(sums, at, load(sums, at) + powers)


@inlined
def _gauss_rule(
    count: float, first: float, second: float, third: float
) -> tuple[float, float, float]:
    """Two offsets with these sums of powers, and the share of the entries that the higher takes."""
    mean = first / count
    variance = second / count - mean * mean
    if variance < 1e-9:
        return mean, mean, 0.5
    skew = (third / count - mean * (3 * variance + mean * mean)) / variance
    spread = math.sqrt(skew * skew + 4 * variance)
    high, low = mean + 0.5 * (skew + spread), mean + 0.5 * (skew - spread)
    return minimum(high, 1.0), maximum(low, 0.0), 0.5 - 0.5 * skew / spread


@inlined
def list_stand_ins(moments: Array, top: float, entries: Array, before: Array) -> None:
    """Put the magnitudes and populations of the stand-ins, largest first, in the rows of `entries`.

    The last bin has none. `before[level]` counts those above a bin.
    """
    sums, magnitudes, populations = column(moments, 0), column(entries[0], 0), column(entries[1], 0)
    count = 0
    for level in range(FINE_BINS - 1):
        before[level], at = count, MOMENTS * level
        if sums[at] > 0:
            high, low, share = _gauss_rule(sums[at], sums[at + 1], sums[at + 2], sums[at + 3])
            floor = fine_floor(top, level)
            width = fine_floor(top, level - 1) - floor
            magnitudes[count], populations[count] = floor + high * width, share * sums[at]
            count += 1
            magnitudes[count], populations[count] = floor + low * width, (1 - share) * sums[at]
            count += 1
    before[FINE_BINS - 1] = count
