"""Ruling out most entries of long rows on the plain ball, before any power is taken."""

import torch
from torch import Tensor

from ..core.records import Problem


def surviving_columns(problem: Problem) -> Tensor | None:
    """Places, in order, that include all survivors of each row for 0 < p < 1; None for all."""
    magnitudes, p, width = problem.y.abs(), problem.column(problem.p), 32
    entry_ratio = 2 * (1 - p) / (2 - p)
    while 4 * width < magnitudes.shape[1]:
        largest, places = magnitudes.topk(width)
        least = largest[:, -1:]
        # Entries equal to the least do not count: `topk` may have left out earlier ones.
        spent = torch.where(largest > least, (entry_ratio * largest) ** p, 0).sum(1)
        enough = (spent > problem.column(problem.gamma)[:, 0] * (1 + 1e-9)) | (least[:, 0] == 0)
        if (enough | ~largest[:, 0].isfinite()).all():
            return places.sort().values
        width *= 8
    return None
