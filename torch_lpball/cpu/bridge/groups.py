"""Groups in a box."""

import numpy as np
import torch

from ...core.records import Problem, Solution, put_rows
from ...solvers.start import start as solve_in_torch
from ..groups.counting import count_groups
from ..groups.project import project_groups
from ..groups.threshold import new_space
from ..threads import Spans, share_out
from .arrays import problem_arrays, rows_array, to_solution


def solve(problem: Problem, p: float) -> Solution | None:
    """Solve rows that all need the same method as `p` does."""
    if p > 1 or (p == 0 and problem.weight is not None) or (0 < p < 1 and problem.exact):
        return None
    y, sets = problem_arrays(problem)
    x, reports, group = np.empty_like(y), np.zeros((2, len(y))), problem.group
    exponents, groups = rows_array(problem.p, np.float64), y.shape[1] // group

    def work(spans: Spans) -> None:
        space = new_space(groups, group)
        for span in spans:
            if p == 0:
                count_groups(y, sets, group, x, reports[0], space.keys, *span)
            else:
                project_groups(y, exponents, sets, x, reports, space, *span)

    share_out(work, len(y), y.size)
    done = ~np.isnan(reports.sum(0))
    solution = to_solution(problem, x=x, multiplier=reports[0], gap=reports[1], converged=done)
    if not done.all():
        declined = torch.from_numpy(np.flatnonzero(~done))
        put_rows(solution, declined, solve_in_torch(problem.take(declined), p))
    return solution
