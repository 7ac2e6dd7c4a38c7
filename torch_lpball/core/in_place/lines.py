"""Pieces as lines of equal width, so that one operation on a sheet of lines serves many tensors.

A line is a row of a tensor, or else a run of `LINE` entries, of which the last is filled with
zeros. Whatever differs between tensors or balls is then one number for each line.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend import has_kernels, on_kernels
from .host import Array, fetch, numpy_type, send
from .pieces import Piece
from .rounding import Rounding

LINE = 4096
SHEET = 1 << 22  # Entries. The working memory of a pass is a few times this, whatever the model.


class Listed(NamedTuple):
    """Some entries of a sheet or a piece, in order."""

    places: Array
    values: Array


class Sheet:
    """Lines of one width, device and dtype. `numbers` says which of all the lines they are."""

    def __init__(self, parts: list[tuple[Piece, range]], width: int, dtype: torch.dtype) -> None:
        self.parts = [part for part, _ in parts]
        self.numbers = np.concatenate([np.arange(own.start, own.stop) for _, own in parts])
        self.edges = np.cumsum([0, *(len(own) for _, own in parts)]) * width
        self.width, self.dtype = width, dtype
        self.device, self.stored = self.parts[0].weight.device, self.parts[0].weight.dtype
        self.is_direct = _is_direct(self.parts[0], dtype)

    def points(self) -> Tensor:
        """The points to be projected, as a new matrix."""
        padded = self.edges[-1] > sum(part.weight.numel() for part in self.parts)
        create = torch.zeros if padded else torch.empty
        points = create(len(self.numbers), self.width, dtype=self.dtype, device=self.device)
        for part, own in zip(self.parts, self._split(points), strict=True):
            part.load(own)
        return points

    def store(self, results: Tensor, points: Tensor, rounding: Rounding) -> None:
        each_result = self._split(rounding(results, self.stored))
        for part, result, point in zip(self.parts, each_result, self._split(points), strict=True):
            part.store(result, point)

    def column(self, each_line: Array) -> Tensor:
        """This sheet's share of a number for each line, on its device."""
        return send(each_line[self.numbers, None], self.device)

    def read_on_kernels(self, name: str, *arguments: Any) -> Any:
        """The result of a pass in `cpu.bridge.in_place`, or None if torch must make it."""
        if self.device.type != "cpu" or not has_kernels():
            return None
        sources = self._sources(None if self.is_direct else self.points())
        return on_kernels(f"in_place.{name}", sources, self.width, *arguments)

    def write_on_kernels(self, name: str, rounding: Rounding, *arguments: Any) -> Any:
        """The same for a pass that stores its results."""
        if self.device.type != "cpu" or not has_kernels():
            return None
        if self.is_direct:
            return on_kernels(f"in_place.{name}", self._sources(), self.width, *arguments)
        points = self.points()
        results = points.clone()
        answer = on_kernels(f"in_place.{name}", self._sources(results), self.width, *arguments)
        if answer is not None:
            self.store(results, points, rounding)
        return answer

    def _sources(self, points: Tensor | None = None) -> list[tuple[Tensor, Tensor | None, float]]:
        if points is not None:
            return [(own, None, 0.0) for own in self._split(points)]
        return [(part.weight, part.remainder, part.carry) for part in self.parts]

    def _split(self, lines: Tensor) -> Iterator[Tensor]:
        entries = lines.reshape(-1)
        for part, start in zip(self.parts, self.edges.tolist(), strict=False):
            yield entries[start : start + part.weight.numel()]


class Lines:
    """The lines of some pieces, numbered in order, and the sheets that hold them."""

    def __init__(self, pieces: Sequence[Piece], dtype: torch.dtype, by_row: bool = False) -> None:
        self.dtype, self.sheets, edges = dtype, list[Sheet](), [0]
        filling: dict[tuple[int, Hashable], list[tuple[Piece, range]]] = {}
        for piece in pieces:
            entries, weight = piece.weight.numel(), piece.weight
            width = entries // len(piece.rows) if by_row and entries else LINE
            key = width, (weight.device, weight.dtype, _is_direct(piece, dtype))
            for part, numbers in _parts(piece, width, edges[-1]):
                held = sum(len(own) for _, own in filling.get(key, ()))
                if held and (held + len(numbers)) * width > SHEET:
                    self.sheets.append(Sheet(filling.pop(key), width, dtype))
                filling.setdefault(key, []).append((part, numbers))
            edges.append(edges[-1] - (-entries // width))
        self.sheets += [Sheet(parts, width, dtype) for (width, _), parts in filling.items()]
        self.edges, self.count = np.array(edges), edges[-1]

    def spread(self, each_piece: Sequence[Any] | Array) -> Array:
        """A piece's value for each of its lines."""
        return np.repeat(each_piece, np.diff(self.edges), axis=0)

    def split(self, each_line: Array) -> list[Array]:
        """The values of each piece's lines."""
        return np.split(each_line, self.edges[1:-1])

    def collect(self, each_sheet: Sequence[Tensor | Array], *shape: int) -> Array:
        """Every sheet's results for its lines as one float64 array on the host."""
        each_line = np.empty((self.count, *shape))
        for sheet, values in zip(self.sheets, fetch(each_sheet), strict=True):
            each_line[sheet.numbers] = values
        return each_line

    def by_piece(self, each_sheet: list[Listed]) -> list[Listed]:
        """The same entries for each piece, where lines are runs."""
        pairs = list(zip(self.sheets, each_sheet, strict=True))
        each_places = [s.numbers[own.places // LINE] * LINE + own.places % LINE for s, own in pairs]
        places = np.concatenate([np.empty(0, np.int64), *each_places])
        values = np.concatenate(
            [np.empty(0, numpy_type(self.dtype)), *(own.values for own in each_sheet)]
        )
        order, starts = places.argsort(kind="stable"), self.edges * LINE
        each_piece = np.split(order, places[order].searchsorted(starts[1:-1]))
        return [
            Listed(places[own] - start, values[own])
            for own, start in zip(each_piece, starts, strict=False)
        ]

    def by_sheet(self, each_piece: list[Listed]) -> list[Listed]:
        """The inverse of `by_piece`."""
        pairs = zip(each_piece, self.edges * LINE, strict=False)
        numbers, columns = np.divmod(np.concatenate([own.places + at for own, at in pairs]), LINE)
        values, each_sheet = np.concatenate([own.values for own in each_piece]), []
        for sheet in self.sheets:
            lines = np.minimum(sheet.numbers.searchsorted(numbers), len(sheet.numbers) - 1)
            held = sheet.numbers[lines] == numbers
            each_sheet.append(Listed((lines * LINE + columns)[held], values[held]))
        return each_sheet


def _is_direct(piece: Piece, dtype: torch.dtype) -> bool:
    """Whether a kernel can work on the piece's own memory."""
    same = piece.remainder is None or piece.remainder.dtype == dtype
    return same and piece.weight.dtype == dtype and piece.is_contiguous


def _parts(piece: Piece, width: int, first: int) -> Iterator[tuple[Piece, range]]:
    """The piece, cut to fit on sheets if its layout allows, with the numbers of the lines."""
    entries, step = piece.weight.numel(), max(SHEET // width, 1) * width
    if entries > step and piece.is_contiguous:
        for start in range(0, entries, step):
            yield from _parts(piece.part(slice(start, start + step)), width, first + start // width)
    elif entries:
        yield piece, range(first, first - (-entries // width))
