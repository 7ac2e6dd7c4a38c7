"""The projection, and the functions that go with it."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from .core.arguments import Ball, project_onto, solve_onto
from .core.checks import Operand
from .core.entrywise import cost_of, prox_of
from .core.layout import Dims
from .core.paper import run_as_printed
from .core.records import Solution
from .solvers.irbp import Settings

Point = TypeVar("Point", Tensor, np.ndarray)
Init = Literal["dual", "paper"] | str | Tensor | np.ndarray


def project(
    y: Point,
    p: Operand,
    gamma: Operand | None = None,
    *,
    max_norm: Operand | None = None,
    dim: Dims = -1,
    weight: Operand | None = None,
    lower: Operand | None = None,
    upper: Operand | None = None,
    group_dim: Dims = None,
    init: Init = "dual",
    exact: bool = False,
) -> Point:
    """Project `y` onto an lp ball.

        minimise    ||x - y||**2 / 2
        subject to  sum(weight * |x|**p) <= gamma,   lower <= x <= upper

    The result is a global minimiser, except that for p < 1 with weights, and for 0 < p < 1 with a
    box, it is a local one that is usually global; `solve` bounds the gap, and `exact` closes it.
    It is differentiable in every tensor argument but `init`. For p < 1 it jumps where the support
    changes.

    Args:
        y: A floating-point tensor or array. A complex entry keeps its phase, and takes no box. A
            row with NaN or infinity comes back all NaN.
        p: The exponent, from 0 (count the nonzero entries) to 1e6, or `inf` with `max_norm`.
            Like `gamma` and `max_norm`, a number, or a tensor that broadcasts to the batch.
        gamma: The bound on the sum of powers. Give either this or `max_norm`.
        max_norm: The bound on `||x||_p`, which is `gamma**(1/p)`; for p = 0, on the count.
        dim: The dimensions that make up one ball, or None for all. The others are the batch.
        weight: Finite, at least 0, and broadcast to `y`. A zero frees an entry.
        lower: At most 0, and broadcast to `y`.
        upper: At least 0, and broadcast to `y`.
        group_dim: Dimensions, among `dim`, along which entries are kept or dropped together. The
            2-norm of each group then takes the place of `|x|`, and has one `weight`.
        init: Where IRBP starts, for 0 < p < 1. `"dual"` is the threshold search, `"paper"` is the
            paper's start at zero, and a tensor is a warm start, whose magnitudes are used.
        exact: Find a global minimiser whatever the weights and the box, by branch and bound, with
            no need of `init`. A row that reaches the limit on the work causes a warning.

    Returns:
        The projection, with the type, shape, dtype and device of `y`.

    Examples:
        >>> project(torch.tensor([0.5, 0.45]), p=0.5, gamma=1.0)
        tensor([0.2972, 0.2069])
        >>> project(torch.tensor([[1.0, 1.0], [-9.0, 0.5]]), p=0.5, gamma=torch.tensor([1.0, 2.0]))
        tensor([[ 1.,  0.],
                [-4.,  0.]])
    """
    return project_onto(
        y, Ball(p, gamma, max_norm, dim, weight, lower, upper, group_dim, init, exact)
    )


def solve(
    y: Tensor | np.ndarray,
    p: Operand,
    gamma: Operand | None = None,
    *,
    max_norm: Operand | None = None,
    dim: Dims = -1,
    weight: Operand | None = None,
    lower: Operand | None = None,
    upper: Operand | None = None,
    group_dim: Dims = None,
    init: Init = "dual",
    exact: bool = False,
    tol: float | None = None,
    max_iter: int = 1000,
    generator: torch.Generator | None = None,
) -> Solution:
    """[`project`][torch_lpball.project], with control over IRBP and a report on each row.

    The report takes a second, float64 projection unless `y` is float64 and `init` is `"dual"`,
    or `exact` is set. Beyond the arguments of `project`, it takes:

    - `tol`: IRBP stops when its residuals, relative to the row's scale, are below this. None means
      1e-8 for float64 and 1e-6 for the other dtypes.
    - `max_iter`: the most iterations for a row. One that needs more is in the ball but not
      `converged`, and causes a warning.
    - `generator`: draws the paper's random smoothing. Without one, the draw is always the same.

    Examples:
        >>> y = torch.tensor([1.0, 1.0], dtype=torch.float64)
        >>> bool(solve(y, p=0.5, gamma=1.0).gap < 1e-12)
        True
    """
    ball = Ball(p, gamma, max_norm, dim, weight, lower, upper, group_dim, init, exact)
    return solve_onto(y, ball, tol, max_iter, generator)


def project_weighted_l1(y: Point, weight: Operand, gamma: Operand, *, dim: Dims = -1) -> Point:
    """Project `y` onto `sum(weight * |x|) <= gamma`, the subproblem of IRBP.

    It is [`project`][torch_lpball.project] with p = 1, and takes its arguments in the same forms.

    Examples:
        >>> project_weighted_l1(torch.tensor([3.0, -4.0]), torch.tensor([1.0, 2.0]), 6.0)
        tensor([ 2., -2.])
    """
    return project(y, 1.0, gamma, weight=weight, dim=dim)


def lp_cost(x: Point, p: Operand, *, dim: Dims = -1, weight: Operand | None = None) -> Point:
    """The left side of the constraint, `sum(weight * |x|**p)` along `dim`.

    For p = 0 it counts the entries that are not zero, and for p = inf it is the largest magnitude.
    It is summed in float64, where the device has that, and returned in the real dtype of `x`. Its
    gradient is zero at zero and at subnormal entries.

    Examples:
        >>> lp_cost(torch.tensor([[4.0, -1.0], [0.0, 9.0]]), p=0.5)
        tensor([3., 3.])
    """
    return cost_of(x, p, dim, weight)


def prox(y: Point, p: Operand, lam: Operand) -> Point:
    """The proximal map `argmin (x - y)**2 / 2 + lam * |x|**p`, entry by entry.

    It is hard thresholding for p = 0 and soft thresholding for p = 1. Where zero is as good as
    another minimiser, it is zero. `p` (finite) and `lam` are at least 0 and broadcast to `y`, and
    the result is differentiable in all three. A complex entry keeps its phase.

    Examples:
        >>> prox(torch.tensor([4.25, 1.0, -1.5]), p=0.5, lam=1.0)
        tensor([4., 0., 0.])
    """
    return prox_of(y, p, lam)


def irbp(
    y: Tensor | np.ndarray,
    p: Operand,
    gamma: Operand,
    *,
    x0: Operand | None = None,
    eps0: Operand | None = None,
    tau: float = 1.1,
    trigger: float = 100.0,
    tol: float = 1e-8,
    max_iter: int = 1000,
    generator: torch.Generator | None = None,
    callback: Callable[[int, Any], None] | None = None,
) -> Solution:
    """Algorithm 1 of Yang, Wang and Wang (JMLR 23, 2022), along the last dimension of `y`.

    It projects onto a sequence of weighted l1 balls inside the lp ball, and ends at a stationary
    point. Its settings are the paper's, so it depends on the scale of `y`, and it is not
    differentiable. For the nearest point, use [`project`][torch_lpball.project].

    Args:
        y: The points to project. Each row has its own state and stops on its own.
        p: The exponent, strictly between 0 and 1.
        gamma: The bound on `sum(|x|**p)`.
        x0: The first iterate, inside the ball; its magnitudes are used. None means zero.
        eps0: The first smoothing, positive and with `sum((|x0| + eps0)**p) <= gamma`. None means
            the paper's random one.
        tau: The exponent, above 1, in the test for shrinking the smoothing.
        trigger: The positive bound in that test, the paper's M.
        tol: The paper's tolerance on the residuals.
        max_iter: The most iterations for a row.
        generator: Draws the random smoothing. Without one, the draw is always the same.
        callback: Called as `callback(k, x)` after iteration `k = 1, 2, ...` with the whole batch.

    Examples:
        >>> irbp(torch.tensor([0.5, 0.45]), 0.5, 1.0, eps0=torch.tensor([0.072, 0.463])).x
        tensor([0.2972, 0.2069])
    """
    settings = Settings(tol, max_iter, tau, trigger)
    return run_as_printed(y, p, gamma, x0, eps0, settings, generator, callback)
