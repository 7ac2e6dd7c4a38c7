"""From rows to their projections: screen, start, search, IRBP on what is left, and rounding."""

import torch

from ..solvers import start as start_in_torch
from ..solvers.refine import finish
from ..solvers.rounding import round_towards_zero
from .backend import on_kernels
from .checks import check_entries, check_rows
from .gap import gap_of, in_float64
from .groups import norms_of, rescaled
from .records import Problem, Solution, put_rows, solved
from .screen import Screen
from .warn import warn


def solve_rows(problem: Problem) -> Solution:
    """Project every row. The reports are on the host, and nothing here is differentiated."""
    if problem.y.numel() == 0:
        return solved(problem.y.new_zeros(problem.y.shape))
    p_range = check_rows(problem)
    if problem.y.is_cpu:
        solution = _solve_on_host(problem, p_range)
    else:
        screen = Screen(problem, p_range)
        while (leading := screen.leading_entries()) is not None:
            screen.accept(leading, _solve_on_host(leading, p_range))
        solution = screen.solution
    if not _all_converged(solution):
        warn_if_unconverged(problem, solution)
    return solution


def _solve_on_host(problem: Problem, p_range: tuple[float, float]) -> Solution:
    """A gap is measured against a float64 solution, which serves as the result too where it can."""
    check_entries(problem.weight, problem.lower, problem.upper)
    if not (problem.certify or problem.exact):
        return _solve_by_kind(problem, p_range)
    dtype = problem.y.dtype
    if problem.exact or (dtype == torch.float64 and problem.x0 is None):
        reference = _solve_by_kind(in_float64(problem), p_range)
        solution = reference._replace(x=round_towards_zero(reference.x, dtype))
    else:
        reference = _solve_by_kind(in_float64(problem)._replace(max_iter=0), p_range)
        solution = _solve_by_kind(problem, p_range)
    if not problem.certify:
        return solution
    return solution._replace(gap=gap_of(solution.x, problem, reference))


def _solve_by_kind(problem: Problem, p_range: tuple[float, float]) -> Solution:
    """Each of p = 0, p < 1, p = 1 and p > 1 has a method of its own."""
    lowest, highest = p_range
    if lowest == highest or 0 < lowest < highest < 1 or lowest > 1:
        return _solve_alike(problem, lowest)
    solution, p = solved(torch.empty_like(problem.y)), problem.column(problem.p)[:, 0]
    for kind, chosen in ((0, p == 0), (0.5, (p > 0) & (p < 1)), (1, p == 1), (2, p > 1)):
        rows = chosen.nonzero()[:, 0]
        if len(rows):
            put_rows(solution, rows, _solve_alike(problem.take(rows), kind))
    return solution


def _solve_alike(problem: Problem, p: float) -> Solution:
    """Project rows that all need the same method as `p` does."""
    if problem.group > 1 and problem.lower is not None:
        return on_kernels("groups.solve", problem, p) or start_in_torch.start(problem, p)
    if problem.group > 1:
        norms = norms_of(problem)
        solution = _solve_alike(norms, p)
        return solution._replace(x=rescaled(problem, norms.y, solution.x))
    if 0 < p < 1 and problem.x0 is not None:
        return finish(problem, start_in_torch.solve_trivial_rows(problem)[0], problem.x0)

    solution = _start_on_kernels(problem, p) or start_in_torch.start(problem, p)
    if problem.exact or problem.is_plain or _all_converged(solution):
        return solution
    return finish(problem, solution, solution.x)


def _start_on_kernels(problem: Problem, p: float) -> Solution | None:
    if p < 1 and (problem.weight is not None or (p > 0 and problem.lower is not None)):
        return on_kernels("search.search", problem)
    return on_kernels("start.start", problem, p)


def _all_converged(solution: Solution) -> bool:
    return b"\0" not in solution.converged.numpy().tobytes()  # A tenth of the time of `all`.


def warn_if_unconverged(problem: Problem, solution: Solution) -> None:
    """One warning for all the finite rows that are not converged."""
    missed = int((~solution.converged & ~solution.multiplier.isnan()).sum())
    if missed and problem.exact:
        warn(
            f"exact=True reached its limit on the work for {missed} row(s). They hold the best "
            "point found; solve gives them converged=False, and a gap."
        )
    elif missed:
        warn(
            f"IRBP did not reach tol={problem.tol:g} within max_iter={problem.max_iter} on "
            f"{missed} row(s). The result is in the ball. To converge, call solve with a larger "
            "max_iter or tol, or with init='dual'."
        )
