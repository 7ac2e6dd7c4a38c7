"""The start in plain torch, for any p."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.records import Problem, Solution, put_rows, solved
from .convex import l1_start, smooth_start
from .counting import counting_start
from .limits import INSIDE, MEANS
from .magnitudes import Magnitudes
from .rounding import round_towards_zero, shrink_into_ball
from .screen import surviving_columns
from .threshold import dual_start


def start(problem: Problem, p: float) -> Solution:
    """Solve rows that all need the same method as `p` does."""
    if 0 < p < 1:
        return _screened_start(problem)
    return _start_with(problem, {0.0: counting_start, 1.0: l1_start}.get(p, smooth_start))


def within_means(problem: Problem, weight: Tensor) -> Problem:
    """Bound each entry by what a little over gamma would buy, which excludes no feasible point.

    Otherwise an entry that the budget cannot afford could rank first, on a gain it never makes.
    """
    most = (MEANS * problem.column(problem.gamma) / weight) ** (1 / problem.column(problem.p))
    most = most.nan_to_num(math.inf, math.inf).to(problem.y.dtype)
    if not (problem.y.abs() > most).any():
        return problem
    if problem.lower is None or problem.upper is None:
        return problem._replace(lower=-most, upper=most)
    return problem._replace(lower=problem.lower.maximum(-most), upper=problem.upper.minimum(most))


def solve_trivial_rows(problem: Problem) -> tuple[Solution, Tensor]:
    """Settle the rows that are inside, not finite, or have gamma = 0. Also returns the others."""
    y, solution, clipped = problem.y, solved(problem.y), problem.clipped()
    gamma = problem.column(problem.gamma)[:, 0]
    finite = (y * 0).sum(1) == 0
    unsigned = Magnitudes.of(problem)
    outside = unsigned.cost(unsigned.reach).sum(1) > gamma * (1 + INSIDE)
    dropped = (outside | (gamma == 0))[:, None] & (clipped != 0)
    if problem.weight is not None:
        dropped = dropped & (problem.weight > 0)
    unsolved = outside & finite & (gamma > 0)
    for field in (solution.multiplier, solution.gap):
        field.masked_fill_(~finite, math.nan)
    x = clipped.masked_fill(dropped, 0).masked_fill_(~finite[:, None], math.nan)
    return solution._replace(x=x, converged=finite & ~unsolved), unsolved.nonzero()[:, 0]


def _start_with(problem: Problem, solver: Callable[[Magnitudes, bool, bool], Solution]) -> Solution:
    solution, rows = solve_trivial_rows(problem)
    if len(rows):
        part = problem.take(rows)
        unsigned = Magnitudes.of(part)
        found = solver(unsigned, part.lower is not None, part.weight is not None)
        x = signed(part.y, shrink_into_ball(unsigned, found.x), unsigned)
        put_rows(solution, rows, found._replace(x=x))
    return solution


def _screened_start(problem: Problem) -> Solution:
    y, plain = problem.y, problem.is_plain
    columns = surviving_columns(problem) if plain else None
    if columns is None:
        return _start_with(problem, dual_start)
    solution = _start_with(problem._replace(y=y.gather(1, columns)), dual_start)
    x = y.masked_fill(y != 0, 0).contiguous().scatter_(1, columns, solution.x)
    return solution._replace(x=x.masked_fill_(solution.x[:, :1].isnan(), math.nan))


def signed(y: Tensor, z: Tensor, unsigned: Magnitudes) -> Tensor:
    """Magnitudes as a result: a free entry is kept, and a dropped one is +0."""
    z = torch.where(unsigned.weight == 0, unsigned.reach, z)
    x, kept = y.new_zeros(y.shape), z.nonzero(as_tuple=True)
    x = x.index_put_(kept, round_towards_zero(z[kept], y.dtype)).copysign_(y)
    return torch.where(x == y, y, x + 0.0)
