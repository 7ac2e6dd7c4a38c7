"""The passes of `core.in_place` over one sheet, whose lines are shared out among the threads.

A pass that writes uses one kernel, so if that fails to compile, nothing has been written.
"""

import bisect
import functools
import itertools
import operator
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from ..floats import Array
from ..line_reads import Stream, add_squares, add_sums, find_ranked, find_tops, list_between
from ..line_writes import FIELDS, LEAST_ROOM, scale_lines, shrink_lines, spend
from ..threads import Spans, share_out

Source = tuple[Tensor, Tensor | None, float]  # Weights, remainders and carry. It starts a line.
Streams = Iterator[tuple[Stream, slice]]  # Each with the numbers of its lines.


class _Sheet:
    def __init__(self, sources: list[Source], width: int) -> None:
        self.width, self.arrays = width, []
        for weight, remainder, carry in sources:
            weights = weight.numpy().ravel()
            remainders = weights[:0] if remainder is None else remainder.numpy().ravel()
            self.arrays.append((weights, remainders, weights.dtype.type(carry)))
        self.real, self.word = weights.dtype, np.dtype(f"i{weights.itemsize}")
        self.edges = [0, *itertools.accumulate(-(-len(a[0]) // width) for a in self.arrays)]
        self.lines = self.edges[-1]

    def in_threads(self, work: Callable[[Streams], None]) -> None:
        share_out(lambda spans: work(self._streams(spans)), self.lines, self.lines * self.width)

    def each_stream(self, work: Callable[[Stream, slice], None]) -> None:
        def run(streams: Streams) -> None:
            for stream, lines in streams:
                work(stream, lines)

        self.in_threads(run)

    def _streams(self, spans: Spans) -> Streams:
        edges, points = self.edges, np.empty(self.width, self.real)
        room = points, points.view(self.word)
        for start, stop in spans:
            for k in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)):
                first, last = max(start, edges[k]), min(stop, edges[k + 1])
                own = slice((first - edges[k]) * self.width, (last - edges[k]) * self.width)
                weights, remainders, carry = self.arrays[k]
                yield (weights[own], remainders[own], carry, *room), slice(first, last)

    def move(self, places: Array, values: Array) -> None:
        """Move `values` out of the remainders and into the weights."""
        for (weights, remainders, _), edge in zip(self.arrays, self.edges, strict=False):
            own = places - edge * self.width
            held = (own >= 0) & (own < len(weights))
            weights[own[held]] = values[held]
            if len(remainders):
                remainders[own[held]] -= values[held]


def tops(sources: list[Source], width: int) -> Array:
    sheet = _Sheet(sources, width)
    words = np.empty(sheet.lines, sheet.word)
    sheet.each_stream(lambda stream, lines: find_tops(stream, words[lines]))
    return words.view(sheet.real)


def sums(
    sources: list[Source],
    width: int,
    firsts: Array,
    slots: Array,
    shift: int,
    offset_bits: int,
    shape: tuple[int, int, int],
) -> Array:
    tables = []

    def work(streams: Streams) -> None:
        tables.append(table := np.zeros(shape, np.int64))
        for stream, lines in streams:
            add_sums(stream, firsts, slots[lines], shift, offset_bits, table)

    _Sheet(sources, width).in_threads(work)
    return functools.reduce(operator.iadd, tables)


def between(sources: list[Source], width: int, lows: Array, highs: Array) -> tuple[Array, Array]:
    sheet, found = _Sheet(sources, width), {}

    def work(stream: Stream, lines: slice) -> None:
        places, values = np.empty(len(stream[0]), np.int64), np.empty_like(stream[0])
        count = list_between(stream, lows[lines], highs[lines], places, values)
        found[lines.start] = places[:count] + lines.start * width, values[:count].copy()

    sheet.each_stream(work)
    each_places, each_values = zip(*(found[start] for start in sorted(found)), strict=True)
    return np.concatenate(each_places), np.concatenate(each_values)


def ranked(sources: list[Source], width: int, ranks: Array) -> tuple[Array, Array]:
    sheet = _Sheet(sources, width)
    pairs, above = np.empty((sheet.lines, 2), sheet.word), np.empty(sheet.lines, np.int64)
    nearby = 1 << (np.finfo(sheet.real).nmant - 5)  # A few per cent.
    sheet.each_stream(lambda stream, k: find_ranked(stream, ranks[k], nearby, pairs[k], above[k]))
    return pairs.view(sheet.real), above


def squares(sources: list[Source], width: int, units: Array) -> Array:
    totals = np.empty(len(units))
    _Sheet(sources, width).each_stream(lambda stream, k: add_squares(stream, units[k], totals[k]))
    return totals


def shrink(
    sources: list[Source],
    width: int,
    floors: Array,
    thresholds: Array,
    ties: Array,
    p: float,
    inwards: bool,
    given_places: Array,
    given_values: Array,
) -> Array:
    sheet, spent = _Sheet(sources, width), np.zeros(len(floors))

    def work(streams: Streams) -> None:
        places, space = np.empty(width, np.uint64), _space(width)
        for stream, lines in streams:
            plan = floors[lines], thresholds[lines], ties[lines]
            shrink_lines(stream, plan, float(p), inwards, places, space, spent[lines])

    sheet.in_threads(work)
    if len(given_places):
        sheet.move(given_places, given_values)
    return spent


def scale(sources: list[Source], width: int, factors: Array) -> bool:
    _Sheet(sources, width).each_stream(lambda stream, lines: scale_lines(stream, factors[lines]))
    return True


def spending(magnitudes: Array, masses: Array, threshold: float, p: float) -> float:
    return spend(magnitudes, masses, float(threshold), float(p), _space(len(magnitudes)))


def _space(count: int) -> Array:
    # The odd length keeps the rows from falling on the same sets of the cache.
    return np.empty((FIELDS, count + LEAST_ROOM + 1))
