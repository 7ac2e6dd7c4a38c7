"""The way into the solvers: from rows with signs to the method for their p, and back."""

import math

import torch
from torch import Tensor

from ..core.records import Problem, Solution, put_rows, solved
from .convex import convex_groups_start, l1_start, smooth_start
from .counting import counting_start
from .limits import INSIDE
from .magnitudes import Magnitudes
from .rounding import round_towards_zero, shrink_into_ball
from .search import global_minimum, local_minimum
from .threshold import plain_minimum


def start(problem: Problem, p: float) -> Solution:
    """Solve rows that all need the same method as `p` does."""
    solution, rows = solve_trivial_rows(problem)
    if len(rows):
        part = problem.take(rows)
        unsigned = Magnitudes.of(part)
        found = _solve(unsigned, p, problem.exact)
        x = signed(part.y, shrink_into_ball(unsigned, found.x), unsigned)
        put_rows(solution, rows, found._replace(x=x))
    return solution


def _solve(problem: Magnitudes, p: float, exact: bool) -> Solution:
    if p == 0:
        found = counting_start(problem)
        return global_minimum(problem, found) if exact and problem.weighted else found
    if p < 1 and (problem.boxed or problem.weighted):
        found = local_minimum(problem)
        return global_minimum(problem, found) if exact else found
    if p < 1:
        return plain_minimum(problem)
    if problem.group > 1:
        return convex_groups_start(problem)
    return l1_start(problem) if p == 1 else smooth_start(problem)


def solve_trivial_rows(problem: Problem) -> tuple[Solution, Tensor]:
    """Settle the rows that are inside, not finite, or have gamma = 0. Also returns the others."""
    y, solution, clipped = problem.y, solved(problem.y), problem.clipped()
    gamma = problem.column(problem.gamma)[:, 0]
    finite = (y * 0).sum(1) == 0
    unsigned = Magnitudes.of(problem)
    outside = unsigned.cost(unsigned.reach).sum(1) > gamma * (1 + INSIDE)
    dropped = (outside | (gamma == 0))[:, None] & (clipped != 0) & (unsigned.weight > 0)
    unsolved = outside & finite & (gamma > 0)
    for field in (solution.multiplier, solution.gap):
        field.masked_fill_(~finite, math.nan)
    x = clipped.masked_fill(dropped, 0).masked_fill_(~finite[:, None], math.nan)
    return solution._replace(x=x, converged=finite & ~unsolved), unsolved.nonzero()[:, 0]


def signed(y: Tensor, z: Tensor, unsigned: Magnitudes) -> Tensor:
    """Magnitudes as a result: a free entry is kept, and a dropped one is +0."""
    z = torch.where(unsigned.weight == 0, unsigned.reach, z)
    x, kept = y.new_zeros(y.shape), z.nonzero(as_tuple=True)
    x = x.index_put_(kept, round_towards_zero(z[kept], y.dtype)).copysign_(y)
    return torch.where(x == y, y, x + 0.0)
