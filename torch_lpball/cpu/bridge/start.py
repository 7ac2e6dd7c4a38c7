"""The start for p <= 1."""

from collections.abc import Iterable

import numpy as np

from ...core.records import Problem, Solution
from ..floats import Array
from ..l0 import project_l0
from ..l1 import project_l1
from ..long_row import LONG_ROW, project_long_row
from ..nonconvex import INTEGER_SCRATCH, project_nonconvex
from ..pool import BLOCK, BOXED_FIELDS, PLAIN_FIELDS, new_space
from ..row import Sets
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
    y, sets = problem_arrays(problem)
    x, reports = _project_nonconvex(y, rows_array(problem.p, np.float64), sets)
    return to_solution(
        problem, x=x, multiplier=reports[0], gap=reports[1], converged=reports[2] > 0
    )


def _project_nonconvex(y: Array, p: Array, sets: Sets) -> tuple[Array, Array]:
    rows, width = y.shape
    x, reports = np.empty_like(y), np.empty((3, rows))
    gamma, weight, lower, _ = sets

    def work(spans: Iterable[tuple[int, int]]) -> None:
        space = new_space(BOXED_FIELDS if lower.size else PLAIN_FIELDS, width)
        integers = np.empty(INTEGER_SCRATCH, np.uint32)
        for start, stop in spans:
            project_nonconvex(y, p, sets, x, reports, space, integers, start, stop)

    if width < LONG_ROW or lower.size or weight.size:
        share_out(work, rows, y.size)
        return x, reports
    for r in range(rows):
        multiplier = project_long_row(
            y[r], float(p[r % len(p)]), float(gamma[r % len(gamma)]), x[r]
        )
        reports[:, r] = multiplier, 0, 1
    work((r, r + 1) for r in range(rows) if np.isnan(reports[0, r]))
    return x, reports


def _thresholding_start(problem: Problem, p: float) -> Solution:
    """The projection for p = 1, or for p = 0 without weights."""
    y, sets = problem_arrays(problem)
    x, multipliers = np.empty_like(y), np.empty(len(y))

    def work(spans: Spans) -> None:
        project, scratch = (project_l1, BLOCK) if p == 1 else (project_l0, y.shape[1])
        for span in spans:
            project(y, sets, x, multipliers, np.empty(scratch), *span)

    share_out(work, len(y), y.size)
    finite = multipliers >= 0
    gap = np.where(finite, 0.0, np.nan)
    return to_solution(problem, x=x, multiplier=multipliers, gap=gap, converged=finite)
