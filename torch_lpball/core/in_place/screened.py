"""Long balls on this process's CPU, at the cost of the few entries that can survive.

A projection keeps the largest entries, and depends on no others but the first two that it drops.
So a sample suggests a floor, and if two of the entries above it are dropped, their projection is
that of the whole. Otherwise, or if many survive, the ball is summarised.
"""

import math

import numpy as np
import torch

from . import long_balls, reading, writing
from .host import numpy_type, solve
from .lines import Lines, Listed
from .pieces import Batch, Piece
from .rounding import Rounding

SAMPLE_STRIDE = 151  # A prime, so that the sample falls on every position of a kernel.
_MOST_SURVIVORS = 0.3  # As a share of the entries. Beyond it, the summary is faster.


def project_to_budgets(batch: Batch, p: float, rounding: Rounding) -> None:
    others = Batch(batch.ranks, batch.dtype)
    for own, gamma in zip(batch.members, map(float, batch.sizes), strict=True):
        pieces = batch.pieces[own]
        floor = _guess_floor(pieces, batch.dtype, p, gamma)
        if not (floor and _project_above(Lines(pieces, batch.dtype), floor, p, gamma, rounding)):
            others.add(pieces, gamma)
    if others.pieces:
        long_balls.project_to_budgets(others, p, rounding)


def _guess_floor(pieces: list[Piece], dtype: torch.dtype, p: float, gamma: float) -> float:
    """A magnitude somewhat below every survivor's, or else 0."""
    sampled = (piece.part(slice(None, None, SAMPLE_STRIDE)).point(dtype) for piece in pieces)
    sample = np.abs(np.concatenate([points.numpy() for points in sampled]))
    kept = np.count_nonzero(solve(sample[None], p, gamma / SAMPLE_STRIDE))
    rank = math.ceil(kept + 4 * math.sqrt(kept)) + 10
    return np.partition(sample, -rank)[-rank].item() if rank < _MOST_SURVIVORS * len(sample) else 0


def _project_above(lines: Lines, floor: float, p: float, gamma: float, rounding: Rounding) -> bool:
    """Whether the entries from `floor` up were enough. If not, nothing is written."""
    if (np.diff(np.concatenate([sheet.numbers for sheet in lines.sheets])) < 0).any():
        return False  # Tensors of several kinds are out of order, and ties depend on the order.
    infinite = np.full(lines.count, np.inf, numpy_type(lines.dtype))
    listed = reading.list_between(lines, np.full_like(infinite, floor), infinite)
    results = solve(np.concatenate([values for _, values in listed])[None], p, gamma)[0]
    if len(results) - np.count_nonzero(results != 0) < 2:
        return False
    each_sheet = np.split(results, np.cumsum([len(places) for places, _ in listed[:-1]], dtype=int))
    given = [Listed(places, own) for (places, _), own in zip(listed, each_sheet, strict=True)]
    plan = writing.Shrinking(infinite, np.zeros(lines.count), np.zeros(lines.count, int), given)
    writing.shrink(lines, plan, 0, rounding)
    return True
