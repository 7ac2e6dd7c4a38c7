"""The projection for p = 0 without weights: keep the entries that bring the point nearest."""

import numpy as np

from ..solvers.limits import INSIDE
from .floats import Array
from .jit import entry_point, kernel
from .lanes import from_bits, to_bits
from .row import Row, Sets, cap_of, largest_magnitude, row_at
from .write import write_clipped, write_if_trivial


@kernel
def _score(row: Row, top: float, scores: Array) -> None:
    """Rank the entries by their gain; without a box, the magnitude does that exactly."""
    for place in range(len(scores)):
        scores[place] = abs(row.y[place])
    for place in range(len(row.lower)):
        reach, size = min(cap_of(row, place), scores[place]), scores[place] / top
        gain = max(reach / top * (size - 0.5 * reach / top), 1e-300)
        scores[place] = gain if reach > 0 else 0.0


@kernel
def _count_above(scores: Array, cut: float) -> int:
    count = 0
    for place in range(len(scores)):
        count += scores[place] > cut
    return count


@kernel
def find_cut(scores: Array, keep: int) -> tuple[float, int]:
    """A score that at most `keep` exceed, and how many of its equals are to be kept as well."""
    low, high, above = 0, to_bits(largest_magnitude(scores)), 0
    while high - low > 1 and above < keep:
        middle = high - min((high - low) // 2, 1 << 55)  # The cut is rarely 8 octaves down.
        count = _count_above(scores, from_bits(middle))
        if count <= keep:
            high, above = middle, count
        else:
            low = middle
    return from_bits(high), keep - above


@kernel
def _project_row(row: Row, scores: Array, x: Array) -> float:
    top = largest_magnitude(row.y)
    if write_if_trivial(row, top, x):
        return 0 * top
    write_clipped(row, x)
    _score(row, top, scores)
    budget = row.gamma * (1 + INSIDE)
    if _count_above(scores, 0.0) <= budget:
        return 0.0
    cut, ties = find_cut(scores, int(budget))
    best_dropped = 0
    for place in range(len(x) if ties else 0):
        if scores[place] == cut and ties:
            scores[place], ties = np.inf, ties - 1
    for place in range(len(x)):
        x[place] = x[place] if scores[place] > cut else 0.0
        best_dropped = max(best_dropped, 0 if scores[place] > cut else to_bits(scores[place]))
    score = from_bits(best_dropped)
    return score * top * top if len(row.lower) else 0.5 * score * score


@entry_point
def project_l0(
    y: Array, sets: Sets, x: Array, multipliers: Array, scratch: Array, start: int, stop: int
) -> None:
    """Project the rows from `start` to `stop` into `x`."""
    for r in range(start, stop):
        multipliers[r] = _project_row(row_at(y, sets, r), scratch, x[r])
