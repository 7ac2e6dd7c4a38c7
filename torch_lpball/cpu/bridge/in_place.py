"""The passes of `core.in_place` over one sheet, whose lines are shared out among the threads.

A pass that writes uses one kernel, so if that fails to compile, nothing has been written.
"""

import bisect
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..floats import Array
from ..line_reads import Stream, add_squares, add_sums, find_ranked, find_tops, list_between
from ..line_writes import FIELDS, LEAST_ROOM, SIZE, scale_lines, shrink_lines, spend
from ..threads import Spans, share_out

_TASK = 1 << 19  # Entries.
_TABLE_CELLS = 1 << 13  # Linear interpolation then has the precision of float32.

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
        self.place = np.int32 if self.lines * width < 2**31 else np.int64

    def in_threads(self, work: Callable[[Streams], None]) -> None:
        """Each task has its cost in Python, so they are few, and as many for each thread."""
        entries, threads = self.lines * self.width, torch.get_num_threads()
        tasks = min(self.lines, threads * (1 + entries // (threads * _TASK)))
        share_out(lambda spans: work(self._streams(spans, tasks)), tasks, entries)

    def each_stream(self, work: Callable[[Stream, slice], None]) -> None:
        def run(streams: Streams) -> None:
            for stream, lines in streams:
                work(stream, lines)

        self.in_threads(run)

    def _streams(self, spans: Spans, tasks: int) -> Streams:
        edges, points = self.edges, np.empty(self.width, self.real)
        room = points, points.view(self.word)
        for span in spans:
            start, stop = (task * self.lines // tasks for task in span)
            for k in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)):
                first, last = max(start, edges[k]), min(stop, edges[k + 1])
                own = slice((first - edges[k]) * self.width, (last - edges[k]) * self.width)
                weights, remainders, carry = self.arrays[k]
                yield (weights[own], remainders[own], carry, *room), slice(first, last)


def tops(sources: list[Source], width: int) -> Array:
    sheet = _Sheet(sources, width)
    words = np.empty(sheet.lines, sheet.word)
    sheet.each_stream(lambda stream, lines: find_tops(stream, words[lines]))
    return words.view(sheet.real)


def add(
    sources: list[Source],
    width: int,
    balls: Array,
    firsts: Array,
    shift: int,
    offset_bits: int,
    sums: Array,
) -> bool:
    tables: list[tuple[int, Array]] = []

    def work(streams: Streams) -> None:
        own, levels = dict[int, Array](), np.empty(width, np.uint32)
        for stream, lines in streams:
            if (ball := balls.item(lines.start)) not in own:
                own[ball] = np.zeros((sums.shape[1] + 1, sums.shape[2]), np.int64)
            add_sums(stream, firsts[ball], shift, offset_bits, levels, own[ball])
        tables.extend(own.items())

    _Sheet(sources, width).in_threads(work)
    for ball, table in tables:
        sums[ball] += table[:-1]
    return True


def between(sources: list[Source], width: int, lows: Array, highs: Array) -> tuple[Array, Array]:
    sheet, found = _Sheet(sources, width), {}

    def work(stream: Stream, lines: slice) -> None:
        places, values = np.empty(len(stream[0]), sheet.place), np.empty_like(stream[0])
        count = list_between(stream, lows[lines], highs[lines], lines.start * width, places, values)
        found[lines.start] = places[:count], values[:count]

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
    sheet, spent = _Sheet(sources, width), np.zeros(len(floors) * inwards)
    given_places = given_places.astype(sheet.place, copy=False)
    # The audit needs exact costs, and just under p = 1 the curve bends within a cell.
    rough = sheet.real == np.float32 and not inwards and 0 < p <= 0.99
    shares = _share_table(float(p)) if rough else np.empty(0, np.float32)

    def work(streams: Streams) -> None:
        places, space = np.empty(width, np.uint64), _space(width)
        for stream, lines in streams:
            plan = floors[lines], thresholds[lines], ties[lines]
            first = lines.start * width
            own = slice(given_places.searchsorted(sheet.place(first)), None)
            given = first, given_places[own], given_values[own]
            shrink_lines(stream, plan, given, float(p), shares, places, space, spent[lines])

    sheet.in_threads(work)
    return spent


@functools.lru_cache(1)
def _share_table(p: float) -> Array:
    closeness = np.arange(1, _TABLE_CELLS + 1) / _TABLE_CELLS
    spend(1 / closeness, closeness, 1.0, p, space := _space(_TABLE_CELLS))
    return np.concatenate([[1], space[SIZE, :_TABLE_CELLS] * closeness, [0]], dtype=np.float32)


def scale(sources: list[Source], width: int, factors: Array) -> bool:
    _Sheet(sources, width).each_stream(lambda stream, lines: scale_lines(stream, factors[lines]))
    return True


def spending(magnitudes: Array, masses: Array, threshold: float, p: float) -> float:
    return spend(magnitudes, masses, float(threshold), float(p), _space(len(magnitudes)))


def _space(count: int) -> Array:
    # The odd length keeps the rows from falling on the same sets of the cache.
    return np.empty((FIELDS, count + LEAST_ROOM + 1))
