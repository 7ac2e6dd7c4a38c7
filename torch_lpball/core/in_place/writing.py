"""The passes that store results. Each runs on the kernels if it can, and else in torch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices import widest_float
from .host import Array, numpy_type, send
from .lines import Lines, Listed, Sheet
from .pieces import Piece
from .rounding import Rounding
from .shrinkage import kept_share
from .summary import MOMENTS, Grid, Sums

MARGIN = 2  # In units of eps. Torch's results are lowered by it, as they cannot be rounded down.


class Shrinking(NamedTuple):
    """What to do with each line."""

    floors: Array  # Magnitudes above it survive. It is a number of the working dtype.
    thresholds: Array  # They shrink as for this threshold, in float64. At 0 they stay as they are.
    ties: Array  # So do this many of those at the floor, from the start of the line.
    given: Sequence[Listed] = ()  # For each sheet, results of entries that this rule would drop.


class Audit:
    """Upper bounds on what the written results cost, without the given ones, for each ball."""

    def __init__(self, lines: Lines, balls: Array, tops: Array, p: float) -> None:
        self._lines, self._balls, self._p = lines, balls, p
        self._each_sheet: list[Tensor | Array] = []
        # Its doubt is an eighth of eps, and it reaches below any result that is not given.
        self._grid = Grid.of(tops, lines.dtype, bits=4, octaves=32)
        self._sums = Sums(self._grid, MOMENTS)

    def add_costs(self, each_line: Array) -> None:
        self._each_sheet.append(each_line)

    def add_results(self, sheet: Sheet, results: Tensor) -> None:
        if widest_float(sheet.device) == torch.float64:
            self._each_sheet.append(results.abs().double().pow_(self._p).sum(1))
            return
        self.add_costs(np.zeros(len(sheet.numbers)))
        self._sums.add(results, self._balls[sheet.numbers])

    def spent(self) -> Array:
        costs, sums = self._lines.collect(self._each_sheet), self._sums.total()
        spent = np.bincount(self._balls, costs, len(sums)).astype(float)
        for ball in np.flatnonzero(sums[:, :, 0].any(1)).tolist():
            spent[ball] += self._grid.stand_ins(ball, sums[ball]).cost_range(self._p)[1]
        return spent


def shrink(
    lines: Lines, plan: Shrinking, p: float, rounding: Rounding, audit: Audit | None = None
) -> None:
    """Store the survivors and zero the rest. With an `audit`, results err on the small side."""
    for i, sheet in enumerate(lines.sheets):
        given, own = (
            plan.given[i] if plan.given else Listed(plan.ties[:0], plan.floors[:0]),
            sheet.numbers,
        )
        each_line = plan.floors[own], plan.thresholds[own], plan.ties[own]
        costs = sheet.write_on_kernels("shrink", rounding, *each_line, p, bool(audit), *given)
        if costs is not None:
            if audit:
                audit.add_costs(costs)
            continue
        points = sheet.points()
        results = _shrunk(sheet, points, plan, p, bool(audit))
        if audit:
            audit.add_results(sheet, results)
        if len(given.places):
            places = send(given.places.astype(np.int64), sheet.device)
            results.view(-1).scatter_(0, places, send(given.values, sheet.device))
        sheet.store(results, points, rounding)


def _shrunk(sheet: Sheet, points: Tensor, plan: Shrinking, p: float, inwards: bool) -> Tensor:
    real = numpy_type(sheet.dtype)
    thresholds = plan.thresholds.astype(real)
    margins = np.where(inwards & (thresholds > 0), 1 - MARGIN * np.finfo(real).eps, 1).astype(real)
    if inwards:
        raised = np.nextafter(thresholds, real(np.inf))
        thresholds = np.where(thresholds < plan.thresholds, raised, thresholds)
    floor, threshold, margin = sheet.column(np.stack([plan.floors, thresholds, margins], 1)).unbind(
        2
    )

    magnitudes = points.abs()
    kept = magnitudes > floor
    if plan.ties[sheet.numbers].any():
        tied = magnitudes == floor
        kept |= tied.logical_and_(tied.cumsum(1) <= sheet.column(plan.ties))
    results = kept_share(magnitudes, threshold, p).mul_(points) if p else points
    return torch.where(kept, results * margin if inwards else results, 0)


def scale(lines: Lines, factors: Array, rounding: Rounding) -> None:
    """Store each line times its factor, which is a number of the working dtype."""
    for sheet in lines.sheets:
        if sheet.write_on_kernels("scale", rounding, factors[sheet.numbers]) is None:
            points = sheet.points()
            sheet.store((points * sheet.column(factors)).add_(0.0), points, rounding)  # No -0.


def scale_down(piece: Piece, dtype: torch.dtype, factor: float) -> None:
    """Multiply results that are stored already by `factor` at most."""
    before = piece._replace(remainder=None).point(dtype)
    after = before * (factor * (1 - torch.finfo(dtype).eps))
    after = Rounding(0, truncate=True)(after.nextafter(torch.zeros_like(after)), piece.weight.dtype)
    piece.store(after, piece._replace(carry=1.0).point(dtype))
