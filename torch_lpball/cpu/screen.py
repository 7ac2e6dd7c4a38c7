"""A histogram of a row's magnitudes, which rules out most entries without a power or a sort."""

import math
from typing import NamedTuple

import numpy as np

from .floats import FRACTION_BITS, SMALLEST_NORMAL, Array, round_down, smallest_positive
from .jit import inlined, kernel
from .lanes import Column, column, column_of_bits, fabs, from_bits, maximum, minimum, to_bits
from .masks import WORD, list_in_range
from .pool import Scale
from .roots import Curve, entry_share
from .row import BLOCK

_LEADING_BITS = 4
BINS_PER_OCTAVE = 1 << _LEADING_BITS
BINS = 32 * BINS_PER_OCTAVE  # Bin 0 holds the largest entry, and the last one all that is tiny.
_SHIFT = FRACTION_BITS - _LEADING_BITS
_SINGLE_SHIFT = np.finfo(np.float32).nmant - _LEADING_BITS
_SINGLE_OFFSET = (np.finfo(np.float64).maxexp - np.finfo(np.float32).maxexp) * BINS_PER_OCTAVE
PIECES = 8
_HALF_BIN = 0.5 / BINS_PER_OCTAVE  # The most by which an entry is off its bin's middle, as a share.


class Cut(NamedTuple):
    """What the histogram says about where the budget runs out."""

    level: int  # The last bin that is likely to be needed, or -1 if the row is surely inside.
    guess: float  # The magnitude at the threshold.
    growth: float  # How fast the spending grows there with the logarithm of the rate.


@kernel
def fold(y: Array, maxima: Array) -> None:
    """Cut `y` into `PIECES` as long as `maxima`, and take the largest magnitude at each place.

    The few entries that a small budget keeps seldom share a place, so the maxima speak for them.
    They are compared by their bits, so that NaN is the largest.
    """
    size, last = len(maxima), len(y) - len(maxima)  # The last two pieces may overlap.
    entries, results = column_of_bits(y), column_of_bits(maxima)
    unsigned = 0x7FFF_FFFF if y.itemsize == 4 else 0x7FFF_FFFF_FFFF_FFFF
    for i in range(size):
        word = entries[last + i] & unsigned
        for piece in range(PIECES - 1):
            word = maximum(word, entries[piece * size + i] & unsigned)
        results[i] = word


@kernel
def count_bins(y: Array, top: float, counts: Column, scratch: Column) -> None:
    first = to_bits(top) >> _SHIFT
    for level in range(BINS):
        counts[level] = 0
    for start in range(0, len(y), BLOCK):
        block, size = column(y, start), minimum(BLOCK, len(y) - start)
        for i in range(size):
            if y.itemsize == 4:  # Twice as many fit into a vector if they are not widened first.
                leading = np.float32(abs(block[i])).view(np.int32) >> _SINGLE_SHIFT
                depth = maximum(np.int32(first - _SINGLE_OFFSET - leading), 0)
            else:
                depth = np.int32(first - (to_bits(fabs(block[i])) >> _SHIFT))
            scratch[i] = minimum(depth, BINS - 1)
        for i in range(size):
            counts[scratch[i]] += 1


@inlined
def bin_floor(top: float, level: float) -> float:
    """The smallest magnitude in a bin; a fractional level lies that far into the next one."""
    word = (to_bits(top) >> _SHIFT << _SHIFT) - int(level * (1 << _SHIFT))
    return from_bits(word) if level < BINS - 1 and word > 0 else 0.0


@kernel
def fill_steps(p: float, steps: Column) -> None:
    """How the cost and then the pull fall from the middle of each bin of an octave to the next."""
    for k in range(BINS_PER_OCTAVE):
        middle = BINS_PER_OCTAVE + k + 0.5
        smaller = 1 - (1 if k else 0.75) / middle
        steps[k] = smaller**p
        steps[BINS_PER_OCTAVE + k] = smaller * smaller / steps[k]


@kernel
def find_cut(counts: Column, width: int, scale: Scale, curve: Curve, steps: Column) -> Cut:
    """Go down the bins until their entries spend the budget at the threshold of the last's floor.

    An entry keeps about `1 - p * pull - bend * pull**2` of its cost, and all pulls fall by one
    factor from bin to bin, so three running sums are enough.
    """
    p, first_bin = curve.p, to_bits(scale.top) >> _SHIFT
    rate_step = (2 - p) * math.log(2) / BINS_PER_OCTAVE
    to_floor = 1 - 0.5 * rate_step
    linear = p * curve.entry_pull * to_floor
    bend = (1 - p * curve.entry_pull - entry_share(curve)) * to_floor * to_floor * (1 - 0.3 * p * p)
    cost = bin_floor(scale.top, -0.5) ** p / scale.gamma
    whole = first = second = spent = 0.0
    guess, growth, left = BINS - 2.0, 1.0, width - counts[BINS - 1]
    for level in range(BINS - 1):
        mass, before = counts[level] * cost, spent
        whole, first, second = whole + mass, first + mass, second + mass
        spent = whole - linear * first - bend * second
        if before <= 1 < spent:
            guess, growth = level - (spent - 1) / (spent - before), (spent - before) / rate_step
        if not spent <= 1 + p * _HALF_BIN:
            return Cut(level, bin_floor(scale.top, minimum(level, guess)), growth)
        left -= counts[level]
        if left == 0:
            break
        k = (first_bin - level) % BINS_PER_OCTAVE
        fall = steps[BINS_PER_OCTAVE + k]
        cost, first, second = cost * steps[k], first * fall, second * (fall * fall)
    if counts[BINS - 1]:
        whole += counts[BINS - 1] * bin_floor(scale.top, BINS - 2.0) ** p / scale.gamma
    # Subnormal numbers can be further off the middles of their bins.
    inside = whole * (1 + 1.1 * p * _HALF_BIN) < 1 and scale.top >= SMALLEST_NORMAL
    return Cut(-1 if inside else BINS - 1, bin_floor(scale.top, guess), growth)


@kernel
def population(counts: Column, level: int) -> int:
    seen = 0
    for above in range(level + 1):
        seen += counts[above]
    return seen


@kernel
def widen(counts: Column, level: int) -> int:
    """A deeper bin, down to which there are at least twice as many entries as down to `level`."""
    wanted = population(counts, level) + 8
    while level < BINS - 1 and wanted > 0:
        level += 1
        wanted -= counts[level]
    return level


@kernel
def top_run(y: Array, ceiling: float) -> tuple[float, int]:
    """The largest magnitude below `ceiling`, and how many entries have it."""
    entries, largest, ties = column(y, 0), 0, 0
    for i in range(len(y)):
        word = to_bits(fabs(entries[i]))
        largest = maximum(largest, word if word < to_bits(ceiling) else 0)
    for i in range(len(y)):
        ties += fabs(entries[i]) == from_bits(largest)
    return from_bits(largest), ties


@kernel
def gather(
    y: Array, counts: Column, level: int, scale: Scale, curve: Curve, places: Array
) -> tuple[int, float]:
    """List the places of the entries down to the bin `level`; return their count and their floor.

    Zeros are left out. If equal entries crowd that bin, so are those that cannot survive.
    """
    floor, ties = bin_floor(scale.top, float(level)), len(y)
    if counts[level] > 2 * WORD and floor > 0:
        most = scale.gamma / (entry_share(curve) * floor**curve.p) + 2
        if 2 * most < population(counts, level):
            value, equal = top_run(y, bin_floor(scale.top, level - 1.0))
            if population(counts, level - 1) + equal >= most and value >= floor:
                floor, ties = value, int(most)
    least = maximum(round_down(floor, y), smallest_positive(y))
    return list_in_range(y, least, scale.top, ties, places), floor
