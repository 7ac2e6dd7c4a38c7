"""One long row on the plain ball: all threads stream through it, and nothing its size is stored.

Entries far above the threshold matter only through their total, so `stand_ins` summarise them.
Real entries are needed only from one narrow bin, the window. The last pass writes the result and
totals its true cost, which checks the summary.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..solvers.limits import OVERSPEND
from .floats import Array
from .long_steps import (
    STRIDE,
    UNSURE_TIES,
    Ball,
    Bin,
    count_sure_ties,
    find_window,
    list_window,
    solve_window,
    top_of,
    top_run_of,
    write_above,
)
from .nonconvex import new_constants, new_work, project_nonconvex
from .pool import new_space
from .stand_ins import FINE_BINS, MOMENTS, add_moments
from .threads import Spans, share_out

LONG_ROW = 1 << 19  # From here on the summary repays its fixed cost.
_SAMPLE, _MANY = 4096, 0.04  # Entries, and the share of them that must survive.
_PIECE = 1 << 20  # At most, so that a piece's places and the rounding of its total stay small.

Result = TypeVar("Result")


class _Window(NamedTuple):
    """The entries that must be looked at one by one, and the magnitudes that need not be."""

    places: Array
    stand_ins: Array
    floor: float  # Entries below it are dropped.
    ceiling: float  # Entries from here up have stand-ins,
    tied_value: float = math.inf  # and so have those from here up,
    tied_until: int = 0  # before this place.


def _edges(length: int) -> list[int]:
    return [*range(0, length, min(_PIECE, max(-(-length // 4), STRIDE))), length]


def _in_pieces(length: int, work: Callable[[slice], Result]) -> list[Result]:
    """The results of `work` on the pieces between `_edges(length)`, in order."""
    edges, results = _edges(length), {}

    def run(spans: Spans) -> None:
        for span in spans:
            results.update({k: work(slice(edges[k], edges[k + 1])) for k in range(*span)})

    share_out(run, len(edges) - 1, length)
    return [results[k] for k in range(len(edges) - 1)]


def _moments(y: Array, top: float) -> Array:
    def of_piece(piece: slice) -> Array:
        moments = np.zeros(FINE_BINS * MOMENTS)
        add_moments(y[piece], top, moments)
        return moments

    return functools.reduce(operator.iadd, _in_pieces(len(y), of_piece))


def _places(y: Array, floor: float, ceiling: float) -> Array:
    def of_piece(piece: slice) -> Array:
        places = np.empty(piece.stop - piece.start, np.uint32)
        return places[: list_window(y[piece], floor, ceiling, places)] + np.uint32(piece.start)

    return np.concatenate(_in_pieces(len(y), of_piece))


def _tied_window(y: Array, ball: Ball, stand_ins: Array, found: Bin) -> _Window | None:
    """If all of the bin's entries are equal: a stand-in for the first of them, and a few after."""
    values, counts = np.array(
        _in_pieces(len(y), lambda piece: top_run_of(y[piece], found.ceiling))
    ).T
    value = values.max()
    seen = np.cumsum([0, *np.where(values == value, counts, 0)]).astype(int)
    if seen[-1] < found.population:
        return None
    stand_ins = np.hstack([stand_ins, [[value], [found.population]]])
    sure = count_sure_ties(stand_ins, ball, new_constants(), new_space(stand_ins.shape[1]))
    stand_ins[1, -1], unsure = sure, 2 * UNSURE_TIES
    first, last = np.searchsorted(seen, [sure, min(sure + unsure, seen[-1]) - 1], "right") - 1
    start, stop = _edges(len(y))[first], _edges(len(y))[last + 1]
    places = _places(y[start:stop], value, found.ceiling)[sure - seen[first] :][:unsure]
    stand_ins = stand_ins if sure else stand_ins[:, :-1]
    places += np.uint32(start)
    return _Window(places, stand_ins, found.floor, found.ceiling, value, int(places[0]))


def _find_window(y: Array, ball: Ball) -> _Window | None:
    """The window, or None if only an exact total can tell that `y` is outside."""
    summary, before = np.empty((2, 2 * FINE_BINS)), np.empty(FINE_BINS, np.int64)
    work = new_constants(), new_space(summary.shape[1])
    found = Bin(*find_window(_moments(y, ball[2]), ball, summary, before, *work))
    if found.whole < 1 + 1e-9:
        return None
    stand_ins = summary[:, : found.above].copy()
    crowded = found.floor > 0 and found.population > len(y) // 32
    window = _tied_window(y, ball, stand_ins, found) if crowded else None
    limits = found.floor, found.ceiling
    return window or _Window(_places(y, *limits), stand_ins, *limits)


def _write_above(y: Array, ball: Ball, window: _Window, multiplier: float, x: Array) -> float:
    """Write all but the window, and total what that spends."""

    def of_piece(piece: slice) -> float:
        work = new_constants(), np.empty(STRIDE, np.uint32), new_space(STRIDE)
        cut = min(max(window.tied_until, piece.start), piece.stop)
        parts = (
            (slice(piece.start, cut), window.tied_value),
            (slice(cut, piece.stop), window.ceiling),
        )
        return sum(
            write_above(y[part], floor, ball, multiplier, *work, x[part]) for part, floor in parts
        )

    return math.fsum(_in_pieces(len(y), of_piece))


def keeps_many(y: Array, p: float, gamma: float) -> bool:
    """Whether a sample says that the summary pays. The usual kernel is faster on few survivors."""
    stride = len(y) // _SAMPLE | 1
    sample = np.ascontiguousarray(y[None, ::stride])
    x, work = np.empty_like(sample), new_work(sample.size)
    project_nonconvex(sample, np.array([p]), np.array([gamma / stride]), x, np.empty(1), work, 0, 1)
    return bool(np.count_nonzero(x) > _MANY * x.size)


def project_long_row(y: Array, p: float, gamma: float, x: Array) -> float:
    """Project `y` into `x` and return the multiplier, or NaN to leave it to the usual kernel."""
    top = float(np.max(_in_pieces(len(y), lambda piece: top_of(y[piece]))))
    # The bins must hold normal numbers, and the stand-ins' costs be within the pool's range.
    if not (
        2.0**40 * float(np.finfo(y.dtype).tiny) < top < 1e270
        and 1e-30 * gamma < top**p < 1e30 * gamma
    ):
        return math.nan
    ball = p, gamma, top
    if (window := _find_window(y, ball)) is None:
        return math.nan

    entries = np.hstack([window.stand_ins, [y[window.places], np.ones(len(window.places))]])
    above, results = window.stand_ins.shape[1], np.empty(len(window.places), y.dtype)
    work = new_constants(), new_space(entries.shape[1])
    multiplier, slope = solve_window(entries, above, ball, window.floor, *work, results)
    if math.isnan(multiplier):
        return math.nan
    in_window = float(np.sum(np.abs(results, dtype=np.float64) ** p)) / gamma

    for _ in range(3):
        excess = _write_above(y, ball, window, multiplier, x) + in_window - 1
        if -max(np.finfo(y.dtype).eps, OVERSPEND) <= excess <= OVERSPEND:
            x[window.places] = results
            return multiplier / p * top / gamma * top
        if not abs(excess) < min(1e-9, multiplier * slope):
            break
        multiplier += excess / slope
    return math.nan
