"""From the arguments of `project` down to a `Problem`, and from its solution back."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..solvers.irbp import draw_shares
from ..solvers.rounding import round_towards_zero
from .checks import (
    Operand,
    as_operand,
    as_point,
    check_entries,
    check_flag,
    check_init,
    check_irbp_options,
    check_not_negative,
    check_p,
    from_numpy,
)
from .devices import like_input, moved, to_host
from .layout import Dims, Layout
from .max_norm import solve_within_norm
from .operator import solve_with_derivatives
from .records import REPORTS, Problem, Solution
from .tracing import is_concrete


class Ball(NamedTuple):
    """The arguments of `project`, as the caller gave them."""

    p: Operand
    gamma: Operand | None = None
    max_norm: Operand | None = None
    dim: Dims = -1
    weight: Operand | None = None
    lower: Operand | None = None
    upper: Operand | None = None
    group_dim: Dims = None
    init: Any = "dual"
    exact: bool = False

    @property
    def has_box(self) -> bool:
        return self.lower is not None or self.upper is not None

    def check(self) -> None:
        """Check all that needs no input. The values of tensors are checked as they are used."""
        if (self.gamma is None) == (self.max_norm is None):
            raise ValueError(
                "give either gamma (sum |x|**p <= gamma) or max_norm (||x||_p <= max_norm), "
                f"got gamma={self.gamma} and max_norm={self.max_norm}"
            )
        p, name = _number(self.p, "p"), "gamma" if self.max_norm is None else "max_norm"
        if p is not None and (p != math.inf or name == "gamma"):
            check_p(p)
        if (size := _number(getattr(self, name), name)) is not None:
            check_not_negative(size, name)
        if self.weight is not None or self.has_box:
            check_entries(*(_number(getattr(self, k), k) for k in ("weight", "lower", "upper")))
        check_init(self.init)
        check_flag("exact", self.exact)


def _number(value: Any, name: str) -> float | None:
    operand = None if value is None else as_operand(value, name)
    return None if isinstance(operand, Tensor) else operand


def project_onto(y: Any, ball: Ball) -> Any:
    """`project`."""
    layout, solution = _solve(as_point(y, "y"), ball)
    return like_input(layout.restore(solution.x), y)


def solve_onto(
    y: Any, ball: Ball, tol: float | None, max_iter: int, generator: torch.Generator | None
) -> Solution:
    """`solve`."""
    point = as_point(y, "y")
    check_irbp_options(0 if tol is None else tol, max_iter, generator)
    layout, solution = _solve(point, ball, tol, int(max_iter), generator, certify=True)
    return restored(solution, layout, y)


def _solve(
    y: Tensor,
    ball: Ball,
    tol: float | None = None,
    max_iter: int = 1000,
    generator: torch.Generator | None = None,
    certify: bool = False,
) -> tuple[Layout, Solution]:
    ball.check()
    layout = Layout(y, ball.dim, ball.group_dim)
    rows, size = layout.flatten(y), "gamma" if ball.max_norm is None else "max_norm"
    lower, upper = _box(ball, layout, rows)
    problem = Problem(
        y=rows,
        p=layout.per_row(as_operand(ball.p, "p"), "p"),
        gamma=layout.per_row(as_operand(getattr(ball, size), size), size),
        weight=None if ball.weight is None else _weight(ball.weight, layout, rows),
        lower=lower,
        upper=upper,
        x0=_start(ball, layout, rows),
        shares=None if generator is None else draw_shares(layout.groups, generator),
        tol=(1e-8 if rows.dtype == torch.float64 else 1e-6) if tol is None else float(tol),
        max_iter=max_iter,
        group=max(layout.group, 1),
        exact=bool(ball.exact),
        certify=certify,
    )
    solve = solve_with_derivatives if ball.max_norm is None else solve_within_norm
    return layout, solve(problem)


def restored(solution: Solution, layout: Layout, y: Any) -> Solution:
    """The solution of the rows, with the type and the shapes that go with `y`."""
    reports = {name: getattr(solution, name) for name in REPORTS}
    if isinstance(y, Tensor) and not y.is_cpu:  # It may become float32, and must stay a bound.
        reports["gap"] = solution.gap * (1 + torch.finfo(torch.float32).eps)
    shaped = {name: like_input(r.reshape(layout.batch_shape), y) for name, r in reports.items()}
    return Solution(x=like_input(layout.restore(solution.x), y), **shaped)


def _weight(value: Operand, layout: Layout, rows: Tensor) -> Tensor:
    """Weights from the host stay there, since the device of the rows may have no float64."""
    weight = as_operand(value, "weight")
    if not isinstance(weight, Tensor):
        weight = torch.full((), weight, dtype=torch.float64, device="cpu")
    if weight.device != rows.device or weight.is_cpu:
        return layout.per_group(to_host(weight).double(), "weight")
    return layout.per_group(weight.to(torch.promote_types(weight.dtype, torch.float32)), "weight")


def _box(ball: Ball, layout: Layout, rows: Tensor) -> tuple[Tensor | None, Tensor | None]:
    if not ball.has_box:
        return None, None
    if layout.is_complex:
        raise ValueError(
            "complex y cannot have lower or upper, since complex numbers have no order; to bound "
            "the real and imaginary parts, project torch.view_as_real(y) with group_dim=-1"
        )
    return (
        _bound(-math.inf if ball.lower is None else ball.lower, "lower", layout, rows),
        _bound(math.inf if ball.upper is None else ball.upper, "upper", layout, rows),
    )


def _bound(value: Operand, name: str, layout: Layout, rows: Tensor) -> Tensor:
    """A bound that the dtype of the rows can hold, and that is no wider than `value`."""
    bound = as_operand(value, name)
    if not isinstance(bound, Tensor):
        if is_concrete():
            return rows.new_full((), _narrowed(bound, rows.dtype)).expand(rows.shape)
        bound = torch.full((), bound, dtype=torch.float64, device="cpu")
    bound = round_towards_zero(bound, rows.dtype)
    return layout.per_entry(bound if bound.device == rows.device else bound.to(rows.device), name)


@functools.lru_cache
def _narrowed(bound: float, dtype: torch.dtype) -> float:
    return round_towards_zero(torch.tensor(bound, dtype=torch.float64, device="cpu"), dtype).item()


def _start(ball: Ball, layout: Layout, rows: Tensor) -> Tensor | None:
    """Where IRBP starts, or None for the threshold search."""
    init = ball.init
    if ball.exact or (isinstance(init, str) and init == "dual"):
        return None
    if layout.group > 1 and ball.has_box:
        raise ValueError("IRBP does not run on groups in a box, so leave init at 'dual'")
    if isinstance(init, str):
        return rows.new_zeros(()).expand(rows.shape)
    start = (init if isinstance(init, Tensor) else from_numpy(init, "init")).detach().abs()
    start = moved(start, "cpu", torch.complex128 if layout.is_complex else torch.float64)
    return layout.per_entry(start, "init")
