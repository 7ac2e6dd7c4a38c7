"""The projection for p < 1 with weights or a box."""

import numpy as np

from ...core.records import Problem, Solution
from ..knapsack.rows import new_arrays, project_knapsack
from ..threads import Spans, share_out
from .arrays import problem_arrays, rows_array, to_solution

# The limits on a row's work, as `knapsack.search` counts it. docs/algorithm.md states them.
DEFAULT_WORK = 1 << 12
CERTIFY_WORK = 1 << 14
EXACT_WORK = 1 << 24

_USUAL_ROOM = 1 << 20  # Items. Space for all of a longer row is taken only if they are needed.


def search(problem: Problem) -> Solution | None:
    """Solve rows with any p in [0, 1), by branch and bound within a limit on the work."""
    width = problem.y.shape[1]
    if width >= 2**32:  # Places have 32 bits.
        return None
    y, sets = problem_arrays(problem)
    p, x, reports = rows_array(problem.p, np.float64), np.empty_like(y), np.empty((3, len(y)))
    # Only the gap of a float64 solution is ever read.
    certify = problem.certify and y.itemsize == 8
    proof = EXACT_WORK if problem.exact else CERTIFY_WORK if certify else 0
    effort, most = (DEFAULT_WORK, proof, bool(problem.exact)), max(DEFAULT_WORK, proof)

    def work(spans: Spans) -> None:
        arrays = new_arrays(y, min(width, _USUAL_ROOM), most)
        for span in spans:
            try:
                project_knapsack(y, p, sets, effort, x, reports, arrays, *span)
            except OverflowError:
                arrays = new_arrays(y, width, most)
                project_knapsack(y, p, sets, effort, x, reports, arrays, *span)

    share_out(work, len(y), y.size)
    return to_solution(
        problem, x=x, multiplier=reports[0], gap=reports[1], converged=reports[2] > 0
    )
