"""IRBP exactly as the paper prints it, on the host."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..solvers.irbp import Settings, draw_shares, run_irbp, smoothed_start
from ..solvers.limits import INSIDE
from ..solvers.magnitudes import Magnitudes
from ..solvers.rounding import shrink_into_ball
from ..solvers.start import signed, solve_trivial_rows
from .arguments import Ball, as_whole_point, restored
from .checks import Operand, as_number, as_operand, check_irbp_options, check_rows
from .devices import like_input, to_host
from .gap import gap_of, in_float64
from .layout import Layout, layout_of
from .pipeline import solve_rows, warn_if_unconverged
from .records import Problem, Solution, put_rows


@torch.no_grad()
def run_as_printed(
    y: Any,
    p: Operand,
    gamma: Operand,
    x0: Operand | None,
    eps0: Operand | None,
    settings: Settings,
    generator: torch.Generator | None,
    callback: Callable[[int, Any], None] | None,
) -> Solution:
    """`irbp`."""
    point = to_host(as_whole_point(y))
    layout = layout_of(point, -1)
    problem = Problem(
        y=layout.flatten(point),
        p=layout.per_row(as_operand(p, "p"), "p"),
        gamma=layout.per_row(as_operand(gamma, "gamma"), "gamma"),
        tol=settings.tol,
        max_iter=settings.max_iter,
    )
    _check(problem, layout, settings, generator)
    solution, rows = solve_trivial_rows(problem)
    part = problem.take(rows)
    unsigned = Magnitudes.of(part)

    def per_entry(value: Operand, name: str) -> Tensor:
        values = torch.as_tensor(as_operand(value, name), dtype=torch.float64, device="cpu")
        return layout.per_entry(values, name)[rows]

    def result_at(z: Tensor) -> Tensor:
        return signed(part.y, shrink_into_ball(unsigned, z), unsigned)

    def report(k: int, z: Tensor) -> None:
        if callback is not None:
            callback(k, like_input(layout.restore(solution.x.index_copy(0, rows, result_at(z))), y))

    if len(rows):
        z = per_entry(0.0 if x0 is None else x0, "x0").abs()
        eps = None if eps0 is None else per_entry(eps0, "eps0")
        start = _first_iterate(unsigned, z, eps, generator)
        found = run_irbp(unsigned, *start, settings, callback=None if callback is None else report)
        put_rows(solution, rows, found._replace(x=result_at(found.x)))
        warn_if_unconverged(problem, solution)
    gap = gap_of(solution.x, problem, solve_rows(in_float64(problem)))
    return restored(solution._replace(gap=gap), layout, y)


def _check(
    problem: Problem, layout: Layout, settings: Settings, generator: torch.Generator | None
) -> None:
    if layout.is_complex:
        raise TypeError("irbp takes real y, got a complex one; project takes both")
    Ball(problem.p, problem.gamma).checked()
    check_irbp_options(settings.tol, settings.max_iter, generator)
    tau, trigger = as_number(settings.tau, "tau"), as_number(settings.trigger, "trigger")
    if not (tau > 1 and trigger > 0):
        raise ValueError(f"tau must exceed 1 and trigger 0, got tau={tau} and trigger={trigger}")
    for value in check_rows(problem) if layout.rows else ():
        if not 0 < value < 1:
            raise ValueError(f"irbp needs 0 < p < 1, got p={value}; project takes any p")


def _first_iterate(
    problem: Magnitudes, z: Tensor, eps: Tensor | None, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Step 2 of the algorithm: the first `z`, and the logarithm of its eps."""
    if eps is not None and not (eps > 0).all():
        raise ValueError(f"eps0 must be positive, got {eps.min().item()}")
    name, smoothed = ("x0", z) if eps is None else ("|x0| + eps0", z + eps)
    share = ((smoothed**problem.p).sum(1, keepdim=True) / problem.gamma).max().item()
    if not share <= 1 + INSIDE:
        raise ValueError(f"{name} must be in the ball, but costs {share:g} times gamma; shrink it")
    if eps is None:
        return smoothed_start(problem, z, draw_shares(z.shape[1], generator).to(z.device))
    return z, eps.log()
