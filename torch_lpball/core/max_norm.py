"""A ball that is given by its norm, which lets p be infinite."""

import math

import torch
from torch import Tensor

from ..solvers.rounding import round_towards_zero
from .devices import to_host
from .operator import solve_with_derivatives
from .records import Problem, Solution
from .tracing import constant, is_concrete


def solve_within_norm(problem: Problem) -> Solution:
    """Solve a problem whose `gamma` holds `max_norm`."""
    if isinstance(problem.p, float) and isinstance(problem.gamma, float) and 0 < problem.p <= 1:
        return solve_with_derivatives(problem._replace(gamma=problem.gamma**problem.p))
    p, max_norm = problem.column(problem.p), problem.column(problem.gamma)
    infinite = p == math.inf
    if not isinstance(problem.p, Tensor):
        return (_solve_infinite if problem.p == math.inf else _solve_finite)(problem, max_norm)
    if is_concrete(p) and not infinite.any():
        return _solve_finite(problem, max_norm)

    others = problem._replace(p=p.masked_fill(infinite, 1)[:, 0])
    finite = _solve_finite(others, max_norm.masked_fill(infinite, math.inf))._asdict()
    limited = _solve_infinite(problem, max_norm.masked_fill(~infinite, math.inf))._asdict()
    x = torch.where(infinite.to(problem.y.device), limited.pop("x"), finite.pop("x"))
    return Solution(x=x, **{k: torch.where(infinite[:, 0], limited[k], finite[k]) for k in finite})


def _solve_finite(problem: Problem, max_norm: Tensor) -> Solution:
    """`max_norm**p` is `gamma * unit**p`. For p = 0 the norm is the count itself."""
    p = problem.column(problem.p)
    regular = (p > 0) & (max_norm > 0) & (max_norm < math.inf)
    safe = torch.where(regular, max_norm, 1)
    unit = torch.where(p > 1, constant(safe), 1)
    gamma = torch.where(regular, (safe / unit) ** p, max_norm)
    return solve_with_derivatives(problem._replace(gamma=gamma[:, 0], unit=unit[:, 0]))


def _solve_infinite(problem: Problem, max_norm: Tensor) -> Solution:
    """Every magnitude is bounded on its own, unless a zero weight frees it."""
    problem = problem._replace(x0=None, exact=False)
    if problem.group > 1:
        return _solve_each_group(problem, max_norm)
    y = problem.y
    limit = round_towards_zero(max_norm.clamp_min(0), y.dtype).to(y.device).expand(y.shape)
    if problem.weight is not None:
        limit = limit.masked_fill((problem.weight == 0).to(y.device), math.inf)
    lower = -limit if problem.lower is None else problem.lower.maximum(-limit)
    upper = limit if problem.upper is None else problem.upper.minimum(limit)
    # A `max_norm` that is not valid stays, for the pipeline to refuse.
    no_budget = max_norm.masked_fill(max_norm >= 0, math.inf)
    return _solve_finite(problem._replace(p=1.0, lower=lower, upper=upper), no_budget)


def _solve_each_group(problem: Problem, max_norm: Tensor) -> Solution:
    """Make each group a row, with a Euclidean ball of its own."""
    shape = problem.y.shape[0], problem.y.shape[1] // problem.group
    limit = max_norm.expand(shape)
    if problem.weight is not None:
        limit = limit.masked_fill(to_host(problem.weight == 0), math.inf)
    groups = problem._replace(p=2.0, gamma=0.0, weight=None, group=1)
    groups = groups.map_rows(lambda field: field.reshape(-1, problem.group))
    found = _solve_finite(groups, limit.reshape(-1, 1))
    x, broken = found.x.reshape(problem.y.shape), (problem.y.detach() * 0).sum(1, keepdim=True)
    return Solution(
        x=x.masked_fill(broken.isnan(), math.nan),
        multiplier=0 * found.gap.reshape(shape).sum(1),  # NaN in a row that is.
        iterations=found.iterations.reshape(shape).sum(1),
        converged=found.converged.reshape(shape).all(1),
        gap=found.gap.reshape(shape).sum(1),
    )
