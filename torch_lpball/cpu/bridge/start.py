"""The start for p <= 1."""

from collections.abc import Iterable

import numpy as np

from ...core.records import Problem, Solution
from ..floats import Array
from ..l0 import project_l0
from ..l1 import project_l1
from ..long_row import LONG_ROW, keeps_many, project_long_row
from ..nonconvex import new_work, project_nonconvex
from ..row import BLOCK
from ..threads import Spans, share_out
from .arrays import problem_arrays, rows_array, to_solution


def start(problem: Problem, p: float) -> Solution | None:
    """Solve rows that all need the same method as `p` does."""
    if p > 1 or (p == 0 and problem.weight is not None):
        return None
    if problem.y.shape[1] >= 2**32:  # Places have 32 bits.
        return None
    if p == 0 or p == 1:
        return _thresholding_start(problem, p)
    return _nonconvex_start(problem) if problem.is_plain else None


def _nonconvex_start(problem: Problem) -> Solution:
    y, (gamma, *_) = problem_arrays(problem)
    p, (rows, width) = rows_array(problem.p, np.float64), y.shape
    x, multipliers = np.empty_like(y), np.empty(rows)

    def work(spans: Iterable[tuple[int, int]]) -> None:
        arrays = new_work(width)
        for span in spans:
            project_nonconvex(y, p, gamma, x, multipliers, arrays, *span)

    if width < LONG_ROW:
        share_out(work, rows, y.size)
        return _nearest(problem, x, multipliers)
    for r in range(rows):
        ball = float(p[r % len(p)]), float(gamma[r % len(gamma)])
        multipliers[r] = project_long_row(y[r], *ball, x[r]) if keeps_many(y[r], *ball) else np.nan
    left = np.flatnonzero(np.isnan(multipliers)).tolist()
    share_out(
        lambda spans: work((r, r + 1) for span in spans for r in left[slice(*span)]),
        len(left),
        len(left) * width,
    )
    return _nearest(problem, x, multipliers)


def _thresholding_start(problem: Problem, p: float) -> Solution:
    """The projection for p = 1, or for p = 0 without weights."""
    y, sets = problem_arrays(problem)
    x, multipliers = np.empty_like(y), np.empty(len(y))

    def work(spans: Spans) -> None:
        project, scratch = (project_l1, BLOCK) if p == 1 else (project_l0, y.shape[1])
        for span in spans:
            project(y, sets, x, multipliers, np.empty(scratch), *span)

    share_out(work, len(y), y.size)
    return _nearest(problem, x, multipliers)


def _nearest(problem: Problem, x: Array, multipliers: Array) -> Solution:
    """The solution in which every row is the nearest point, or else NaN as its multiplier is."""
    gap = np.minimum(multipliers, 0.0)
    return to_solution(problem, x=x, multiplier=multipliers, gap=gap, converged=gap == 0)
