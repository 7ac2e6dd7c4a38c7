"""The passes of `core.in_place` that read: each takes a tensor's points one line at a time."""

import numpy as np

from .floats import Array
from .jit import entry_point, inlined, kernel, reduction
from .masks import WORD, in_range, pop_first

# Weights, remainders (perhaps none) and the carry; then room for one line, as floats and as words.
Stream = tuple[Array, Array, float, Array, Array]


@inlined
def _multiply_add(factor: float, value: float, term: float) -> float:
    return factor * value + term  # Rounded once, as torch.add does it.


@kernel
def load_line(stream: Stream, line: int) -> int:
    """Put a line's points in the stream's room, and count them."""
    weights, remainders, carry, points, _ = stream
    start = line * len(points)
    stepped, carried = weights[start : start + len(points)], remainders[start : start + len(points)]
    if len(carried):
        for i in range(len(stepped)):
            points[i] = _multiply_add(carry, carried[i], stepped[i])
    else:
        for i in range(len(stepped)):
            points[i] = stepped[i]
    return len(stepped)


@inlined
def _unsigned(words: Array, i: int) -> int:
    """The bits of a magnitude, which compare as it does, with NaN highest."""
    return words.dtype.type(words[i] & np.iinfo(words.dtype).max)


@kernel
def _largest_up_to(words: Array, limit: int) -> int:
    narrow = words.dtype.type  # Numba would widen every integer, and so halve the vectors.
    largest, most = narrow(0), narrow(limit)
    for i in range(len(words)):
        word = _unsigned(words, i)
        largest = max(largest, word if word <= most else narrow(0))
    return largest


@kernel
def _count_from(words: Array, limit: int) -> int:
    narrow = words.dtype.type
    count, least = narrow(0), narrow(limit)
    for i in range(len(words)):
        count = narrow(count + narrow(_unsigned(words, i) >= least))
    return count


@entry_point
def find_tops(stream: Stream, tops: Array) -> None:
    """Write the bits of each line's largest magnitude."""
    words = stream[4]
    for line in range(len(tops)):
        tops[line] = _largest_up_to(words[: load_line(stream, line)], np.iinfo(words.dtype).max)


@entry_point
def add_sums(
    stream: Stream, first: int, shift: int, offset_bits: int, levels: Array, sums: Array
) -> None:
    """Add every line to one ball's `sums`, which has a spare last level for the zeros.

    See `core.in_place.summary`. `levels` is work space.
    """
    words, narrow, spare = stream[4], stream[4].dtype.type, len(sums) - 1
    for line in range(-(-len(stream[0]) // len(words))):
        count = load_line(stream, line)
        for i in range(count):
            word = _unsigned(words, i)
            level = min(narrow(first - narrow(word >> (shift & 63))), narrow(spare - 1))
            levels[i] = level if word else narrow(spare)
        if sums.shape[1] == 1:
            for i in range(count):
                sums[levels[i], 0] += 1
            continue
        for i in range(count):
            offset = np.int64(
                np.uint64(words[i]) << np.uint64(64 - shift) >> np.uint64(64 - offset_bits)
            )
            square, own = offset * offset >> offset_bits, sums[levels[i]]
            own[0] += 1
            own[1] += offset
            own[2] += square
            own[3] += square * offset >> offset_bits


@entry_point
def list_between(
    stream: Stream, lows: Array, highs: Array, first: int, places: Array, values: Array
) -> int:
    """List the entries with magnitudes from their line's low to its high, and count them.

    The stream starts at the place `first`.
    """
    count, width = np.uint64(0), len(stream[3])
    for line in range(len(lows)):
        points = stream[3][: load_line(stream, line) if lows[line] <= highs[line] else 0]
        for start in range(0, len(points), WORD):
            mask = in_range(points, start, lows[line], highs[line])
            while mask:
                offset, mask = pop_first(mask)
                places[count] = first + line * width + start + offset
                values[count] = points[np.uint64(start + offset)]
                count += np.uint64(1)
    return int(count)


@entry_point
def find_ranked(stream: Stream, ranks: Array, nearby: int, pairs: Array, above: Array) -> None:
    """Write the bits of the two magnitudes after each line's `ranks` largest, and how many exceed.

    Counting is so fast that bisection beats selection. It first tries `nearby` the last answer.
    """
    guess = 0
    for line in range(len(ranks)):
        words, rank = stream[4][: load_line(stream, line)], ranks[line]
        low, high, larger, step = 0, int(np.iinfo(words.dtype).max), 0, nearby
        while high - low > 1 and larger < rank:  # `larger` magnitudes reach `high`.
            pivot = guess if low < guess < high else low + (high - low) // 2
            count = _count_from(words, pivot)
            if count > rank:
                low, guess = pivot, pivot + step
            else:
                high, larger, guess = pivot, count, pivot - step
            step = min(2 * step, 128 * nearby)
        guess = _largest_up_to(words, high - 1)
        tied = _count_from(words, guess) > rank + 1
        pairs[line, 0], above[line] = guess, larger
        pairs[line, 1] = guess if tied else _largest_up_to(words, guess - 1)


@reduction
def _sum_of_squares(points: Array, unit: float) -> float:
    total = 0.0
    for i in range(len(points)):
        scaled = points[i] / unit if points.itemsize == 8 else np.float64(points[i])
        total += scaled * scaled
    return total if points.itemsize == 8 else total / unit**2


@entry_point
def add_squares(stream: Stream, units: Array, squares: Array) -> None:
    for line in range(len(units)):
        squares[line] = _sum_of_squares(stream[3][: load_line(stream, line)], units[line])
