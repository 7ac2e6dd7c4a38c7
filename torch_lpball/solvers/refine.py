"""IRBP as `project` runs it: on rescaled rows, from whichever start it is given."""

import torch
from torch import Tensor

from ..core.records import Problem, Solution, put_rows, solved
from .irbp import Settings, draw_shares, is_stationary, run_irbp, smoothed_start
from .magnitudes import Magnitudes
from .rounding import shrink_into_ball
from .start import signed


def finish(problem: Problem, solution: Solution, x0: Tensor) -> Solution:
    """Run IRBP from `x0` on the finite rows of `solution` that are not converged, in place."""
    rows = (~solution.converged & ~solution.multiplier.isnan()).nonzero()[:, 0]
    if len(rows) == 0 or (problem.max_iter == 0 and problem.x0 is None):
        return solution
    part = problem.take(rows)
    unsigned, n = Magnitudes.of(part), part.y.shape[1]
    shares = draw_shares(n, None) if problem.shares is None else problem.shares
    settings = Settings(problem.tol, problem.max_iter, relative=True)
    start = x0[rows].double().abs().nan_to_num(0)
    found = _refine(unsigned, start, shares, settings)
    x = signed(part.y, shrink_into_ball(unsigned, found.x), unsigned)
    put_rows(solution, rows, found._replace(x=x, gap=solution.gap[rows]))
    return solution


def _refine(problem: Magnitudes, start: Tensor, shares: Tensor, settings: Settings) -> Solution:
    """A stationary point from `start`, or `start` itself where that is nearer."""
    # The paper's stop test, theta and trigger depend on scale, so make max|y| and gamma both 1.
    top = problem.a.amax(1, keepdim=True)
    worth = top**problem.p / problem.gamma
    scaled = problem._replace(
        a=problem.a / top,
        reach=problem.reach / top,
        weight=problem.weight * worth,
        gamma=torch.ones_like(top),
    )
    converged, multiplier = torch.zeros_like(top[:, 0], dtype=torch.bool), 0 * top[:, 0]
    if warm := bool(start.any()):
        start = shrink_into_ball(problem, start.minimum(problem.reach))
        converged, multiplier = is_stationary(scaled, start / top, settings)
    z, iterations = start, torch.zeros_like(converged, dtype=torch.long)

    rows = (~converged).nonzero()[:, 0]
    if len(rows):
        part, before = scaled.take(rows), (start / top)[rows]
        found = run_irbp(part, *smoothed_start(part, before, shares), settings)
        after = torch.where(found.x >= part.reach, problem.reach[rows], found.x * top[rows])
        if warm:
            progress = (found.x - before) * (2 * part.a - found.x - before)
            after = after.where(progress.sum(1, keepdim=True) >= 0, start[rows])
        z = z.index_copy(0, rows, after)
        multiplier[rows], iterations[rows] = found.multiplier, found.iterations
        converged[rows] = found.converged
    multiplier = multiplier * (top / problem.gamma * top)[:, 0]
    return solved(z, multiplier=multiplier, iterations=iterations, converged=converged)
