"""A ball for each row. Every row lies on one rank."""

import numpy as np
import torch
from torch import Tensor

from . import reading, writing
from .host import Array, fetch, numpy_type, send, solve
from .lines import Lines, Sheet
from .pieces import Batch
from .rounding import Rounding
from .shrinkage import just_below, least_share

_RUNG = 1.2  # The ratio of neighbouring ranks at which a row is sampled.


def project_to_counts(batch: Batch, p: float, rounding: Rounding) -> None:
    """Spread each tensor's nonzeros evenly. Spare ones go to the rows with the best next entry."""
    lines, pieces = Lines(batch.pieces, batch.dtype, by_row=True), batch.pieces
    pairs = zip(batch.sizes, pieces, strict=True)
    each, spare = np.array([divmod(int(size), piece.height) for size, piece in pairs]).T
    counts = lines.spread(each)
    first, second, above = reading.ranked(lines, counts).T

    favoured = np.zeros(lines.count, bool)
    if spare.any():
        views = zip(lines.split(favoured), batch.whole_rows(lines.split(first)), strict=True)
        for (own, nexts), piece, count in zip(views, pieces, spare, strict=True):
            own[:] = np.isin(piece.rows, np.argsort(-nexts, kind="stable")[:count])
    floors = np.where(favoured, second, first).astype(numpy_type(batch.dtype))
    ties = np.where((floors < first) | (floors == 0), 0, counts + favoured - above).astype(np.int64)
    plan = writing.Shrinking(floors, just_below(floors).astype(float), ties)
    writing.shrink(lines, plan, p, rounding)


def each_rows_gamma(batch: Batch) -> Array:
    pairs = zip(batch.sizes, batch.pieces, strict=True)
    return np.concatenate(
        [np.broadcast_to(size, piece.height)[piece.rows] for size, piece in pairs]
    )


def project_to_budgets(batch: Batch, p: float, rounding: Rounding) -> None:
    """The pipeline solves the rows. From another device, it gets only their leading entries."""
    lines, gammas = Lines(batch.pieces, batch.dtype, by_row=True), each_rows_gamma(batch)
    away = []
    for sheet in lines.sheets:
        if sheet.device.type != "cpu":
            away.append(sheet)
            continue
        points = sheet.points()
        results = torch.from_numpy(solve(points.numpy(), p, gammas[sheet.numbers]))
        sheet.store(results, points, rounding)

    each_places, each_leading = [], []
    for sheet, width in zip(away, _leading_widths(away, p, gammas), strict=True):
        magnitudes, places = sheet.points().abs_().sort(descending=True, stable=True)
        each_places.append(places[:, :width].clone())
        each_leading.append(magnitudes[:, :width].clone())
    for sheet, places, leading in zip(away, each_places, fetch(each_leading), strict=True):
        results = torch.from_numpy(solve(leading, p, gammas[sheet.numbers]))
        sent, points = send(rounding(results, sheet.stored), sheet.device), sheet.points()
        scattered = sent.new_zeros(points.shape).scatter_(1, places, sent)
        sheet.store(scattered.copysign_(points).add_(0.0), points, rounding)  # No -0.


def _leading_widths(sheets: list[Sheet], p: float, gammas: Array) -> list[int]:
    """For each sheet, a number of leading entries that includes every survivor."""
    if p > 1:
        return [sheet.width for sheet in sheets]
    ladders = [_ladder(sheet.width) for sheet in sheets]
    samples = fetch([_sample(*pair) for pair in zip(sheets, ladders, strict=True)])
    widths = []
    for sheet, ladder, sample in zip(sheets, ladders, samples, strict=True):
        enough = (sample == 0) | (_least_spending(sample, ladder, p) > gammas[sheet.numbers, None])
        enough[:, -1] = True
        widths.append(int(ladder[enough.argmax(1).max()]))
    return widths


def _ladder(width: int) -> Array:
    """Numbers of entries, from 1 to `width`."""
    rungs = int(np.log(width) / np.log(_RUNG)) + 2
    return np.unique(np.geomspace(1, width, rungs).round().astype(np.int64))


def _sample(sheet: Sheet, ladder: Array) -> Tensor:
    magnitudes = sheet.points().abs_().sort(descending=True).values
    return magnitudes.index_select(1, send(ladder - 1, sheet.device))


def _least_spending(sample: Array, ladder: Array, p: float) -> Array:
    """A lower bound on what a row spends with its threshold at each rung.

    No entry is below the next rung, and a survivor loses no more than one at the threshold does.
    The cost of what is left is concave in `threshold / magnitude`, so it lies above its chord.
    """
    magnitudes = np.maximum(sample.astype(float), 1e-150)
    costs = np.diff(ladder, prepend=0) * magnitudes**p
    lost = (1 - least_share(p) ** p) * magnitudes * (costs / magnitudes).cumsum(1)
    return costs.cumsum(1) * (1 - 1e-9) - lost
