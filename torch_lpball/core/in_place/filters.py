"""Balls over the 2-norms of rows: project the norms, and rescale each row.

That is exact whatever the rows' widths. At p = 2 it is also the projection of the entries.
"""

import numpy as np

from . import reading, writing
from .host import Array, numpy_type, solve
from .lines import Lines
from .pieces import Batch
from .rounding import Rounding
from .shrinkage import just_below, shrunk


def row_norms(batch: Batch, lines: Lines) -> list[Array]:
    """The norms of all the rows of each whole tensor."""
    units = [piece.top if 0 < piece.top < np.inf else 1.0 for piece in batch.pieces]
    squares = batch.whole_rows(lines.split(reading.squares(lines, lines.spread(units))))
    return [np.sqrt(own) * unit for own, unit in zip(squares, units, strict=True)]


def project_to_counts(batch: Batch, p: float, rounding: Rounding) -> None:
    """Keep the rows of largest norm, at least one, whose entries come nearest to the count."""
    lines = Lines(batch.pieces, batch.dtype, by_row=True)
    each_norms, each_factors = row_norms(batch, lines), []
    for own, size in zip(batch.members, batch.sizes, strict=True):
        norms, pieces = np.concatenate(each_norms[own]), batch.pieces[own]
        widths = np.concatenate([np.full(t.height, t.shape.numel() // t.height) for t in pieces])
        order = np.argsort(-norms, kind="stable")
        count = np.abs(widths[order].cumsum() - size).argmin() + 1
        threshold = just_below(np.append(norms[order], 0)[count : count + 1]).item()
        kept, factors = order[:count][norms[order[:count]] > 0], np.zeros(len(norms))
        factors[kept] = shrunk(norms[kept], threshold, p) / norms[kept]
        each_factors.append(factors)
    _rescale(batch, lines, each_factors, rounding)


def project_to_budgets(batch: Batch, p: float, rounding: Rounding, by_row: bool = False) -> None:
    """With `by_row`, each norm has a ball of its own."""
    lines = Lines(batch.pieces, batch.dtype, by_row=True)
    each_norms, each_factors = row_norms(batch, lines), []
    for own, size in zip(batch.members, batch.sizes, strict=True):
        norms = np.concatenate(each_norms[own])
        rows = norms[:, None] if by_row else norms[None]
        results = solve(rows, p, np.full(len(rows), size)).ravel()
        # The margin keeps the rounded products inside the ball.
        margin = 1 - writing.MARGIN * float(np.finfo(numpy_type(batch.dtype)).eps)
        shrinks = results < norms
        each_factors.append(np.divide(margin * results, norms, np.ones(len(norms)), where=shrinks))
    _rescale(batch, lines, each_factors, rounding._replace(p=2) if p else rounding)


def _rescale(batch: Batch, lines: Lines, each_ball: list[Array], rounding: Rounding) -> None:
    starts = np.cumsum([0, *(piece.height for piece in batch.pieces)])
    rows = [start + piece.rows for start, piece in zip(starts, batch.pieces, strict=False)]
    factors = np.concatenate(each_ball)[np.concatenate(rows)]
    writing.scale(lines, factors.astype(numpy_type(batch.dtype)), rounding)
