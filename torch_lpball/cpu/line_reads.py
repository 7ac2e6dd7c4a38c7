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
    stream: Stream, first: int, shift: int, offset_bits: int, moments: int, sums: Array
) -> None:
    """Add every line to one ball's `sums`, which are flat. See `core.in_place.summary`."""
    words, top, bottom = stream[4], np.uint64(first), np.uint64(len(sums) // moments - 1)
    within, up, down = np.uint64(shift), np.uint64(64 - shift), np.uint64(64 - offset_bits)
    point, four = (
        np.uint64(offset_bits),
        np.uint64(4),
    )  # Unsigned indices need no test of their sign.
    for line in range(-(-len(stream[0]) // len(words))):
        count = load_line(stream, line)
        if moments == 1:
            for i in range(count):
                word = np.uint64(_unsigned(words, i))
                sums[min(top - (word >> within), bottom)] += word > 0
            continue
        for i in range(count):
            word = np.uint64(_unsigned(words, i))
            at, offset = four * min(top - (word >> within), bottom), word << up >> down
            square = offset * offset >> point
            sums[at] += word > 0
            sums[at + np.uint64(1)] += np.int64(offset)
            sums[at + np.uint64(2)] += np.int64(square)
            sums[at + np.uint64(3)] += np.int64(square * offset >> point)


@entry_point
def list_between(stream: Stream, lows: Array, highs: Array, places: Array, values: Array) -> int:
    """List the entries with magnitudes from their line's low to its high, and count them."""
    count, width = np.uint64(0), len(stream[3])
    for line in range(len(lows)):
        points = stream[3][: load_line(stream, line) if lows[line] <= highs[line] else 0]
        for start in range(0, len(points), WORD):
            mask = in_range(points, start, lows[line], highs[line])
            while mask:
                offset, mask = pop_first(mask)
                places[count] = line * width + start + offset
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
        low, high, larger, step = 0, np.int64(np.iinfo(words.dtype).max), 0, nearby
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
