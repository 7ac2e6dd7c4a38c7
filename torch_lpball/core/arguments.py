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
    check_flag,
    check_init,
    check_irbp_options,
    check_not_negative,
    check_p,
    from_numpy,
)
from .devices import like_input, moved, to_host
from .in_place import is_sharded, project_sharded
from .layout import Dims, Layout, layout_of
from .max_norm import solve_within_norm
from .operator import solve_with_derivatives
from .records import REPORTS, Problem, Solution
from .tracing import is_concrete

_NO_BOUND = {"lower": -math.inf, "upper": math.inf}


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
    def size_name(self) -> str:
        return "gamma" if self.max_norm is None else "max_norm"

    def checked(self) -> tuple[Tensor | float, Tensor | float]:
        """p, and gamma or max_norm. Only numbers are checked: a tensor's values may be hidden."""
        if (self.gamma is None) == (self.max_norm is None):
            raise ValueError(
                "give either gamma (sum |x|**p <= gamma) or max_norm (||x||_p <= max_norm), "
                f"got gamma={self.gamma} and max_norm={self.max_norm}"
            )
        p, name = as_operand(self.p, "p"), self.size_name
        # Torch 2.9 cannot compile a lookup by `name`, nor a comparison with it.
        size = as_operand(self.gamma if self.max_norm is None else self.max_norm, name)
        if isinstance(p, float) and (p != math.inf or self.max_norm is None):
            check_p(p)
        if isinstance(size, float):
            check_not_negative(size, name)
        check_init(self.init)
        check_flag("exact", self.exact)
        return p, size


def project_onto(y: Any, ball: Ball) -> Any:
    """`project`."""
    if type(y) is not Tensor and is_sharded(y):
        return project_sharded(y, ball, project_onto)
    layout, solution = _solve(as_point(y, "y"), ball)
    return like_input(layout.restore(solution.x), y)


def solve_onto(
    y: Any, ball: Ball, tol: float | None, max_iter: int, generator: torch.Generator | None
) -> Solution:
    """`solve`."""
    point = as_whole_point(y)
    check_irbp_options(0 if tol is None else tol, max_iter, generator)
    layout, solution = _solve(point, ball, tol, int(max_iter), generator, certify=True)
    return restored(solution, layout, y)


def as_whole_point(y: Any) -> Tensor:
    if type(y) is not Tensor and is_sharded(y):
        raise TypeError("y is a DTensor, which only project takes; pass y.full_tensor()")
    return as_point(y, "y")


def _solve(
    y: Tensor,
    ball: Ball,
    tol: float | None = None,
    max_iter: int = 1000,
    generator: torch.Generator | None = None,
    certify: bool = False,
) -> tuple[Layout, Solution]:
    p, size = ball.checked()
    layout = layout_of(y, ball.dim, ball.group_dim)
    rows, boxed = layout.flatten(y), ball.lower is not None or ball.upper is not None
    problem = Problem(
        y=rows,
        p=layout.per_row(p, "p"),
        gamma=layout.per_row(size, ball.size_name),
        weight=None if ball.weight is None else _weight(ball.weight, layout, rows),
        lower=_bound(ball.lower, "lower", layout, rows) if boxed else None,
        upper=_bound(ball.upper, "upper", layout, rows) if boxed else None,
        x0=None if ball.exact else _start(ball.init, boxed, layout, rows),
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


def _bound(value: Operand | None, name: str, layout: Layout, rows: Tensor) -> Tensor:
    """A bound that the dtype of the rows can hold, and that is no wider than `value`."""
    if layout.is_complex:
        raise ValueError(
            "complex y cannot have lower or upper, since complex numbers have no order; to bound "
            "the real and imaginary parts, project torch.view_as_real(y) with group_dim=-1"
        )
    bound = _NO_BOUND[name] if value is None else as_operand(value, name)
    if not isinstance(bound, Tensor):
        if is_concrete():
            return rows.new_full((), _narrowed(bound, rows.dtype)).expand(rows.shape)
        bound = torch.full((), bound, dtype=torch.float64, device="cpu")
    bound = round_towards_zero(bound, rows.dtype)
    return layout.per_entry(bound if bound.device == rows.device else bound.to(rows.device), name)


@functools.lru_cache
def _narrowed(bound: float, dtype: torch.dtype) -> float:
    return round_towards_zero(torch.tensor(bound, dtype=torch.float64, device="cpu"), dtype).item()


def _start(init: Any, boxed: bool, layout: Layout, rows: Tensor) -> Tensor | None:
    """Where IRBP starts, or None for the threshold search."""
    if isinstance(init, str) and init == "dual":
        return None
    if layout.group > 1 and boxed:
        raise ValueError("IRBP does not run on groups in a box, so leave init at 'dual'")
    if isinstance(init, str):
        return rows.new_zeros(()).expand(rows.shape)
    start = (init if isinstance(init, Tensor) else from_numpy(init, "init")).detach().abs()
    start = moved(start, "cpu", torch.complex128 if layout.is_complex else torch.float64)
    return layout.per_entry(start, "init")
