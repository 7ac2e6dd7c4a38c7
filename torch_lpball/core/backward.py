"""The backward pass, on the kept entries alone where that is the same and cheaper."""

from collections.abc import Collection

import torch
from torch import Tensor

from ..solvers.derivative import Linearisation
from .checks import extreme
from .records import Problem
from .tracing import is_concrete


def pull_back(
    problem: Problem, x: Tensor, grad_x: Tensor, needed: Collection[str]
) -> dict[str, Tensor]:
    """The vector-Jacobian product, for the fields of the problem that are `needed`."""
    # Looking for the support would make another device wait, and hide from a higher derivative.
    if x.is_cpu and not torch.is_grad_enabled() and is_concrete(x, grad_x) and _zeros_stay(problem):
        row, column = x.nonzero(as_tuple=True)
        sizes = torch.bincount(row, minlength=len(x))
        if len(row) and 2 * sizes.max() <= x.shape[1]:
            return _on_support(problem, x, grad_x, needed, row, column, sizes)
    return Linearisation(problem, x).pull_back(grad_x, needed)


def _zeros_stay(problem: Problem) -> bool:
    """Whether a zero of the result has no derivative, in any row that is outside the ball."""
    if problem.group > 1 or problem.y.numel() == 0 or extreme(problem.p, "max") >= 2:
        return False
    return problem.weight is None or extreme(problem.weight, "min") > 0


def _on_support(
    problem: Problem,
    x: Tensor,
    grad_x: Tensor,
    needed: Collection[str],
    row: Tensor,
    column: Tensor,
    sizes: Tensor,
) -> dict[str, Tensor]:
    slot = torch.arange(len(row), device=x.device) - (sizes.cumsum(0) - sizes)[row]
    shape = len(x), int(sizes.max())

    def pack(values: Tensor) -> Tensor:
        if values.ndim == 1:
            return values
        return values.new_zeros(shape).index_put((row, slot), values[row, column])

    def unpack(values: Tensor) -> Tensor:
        if values.ndim == 1:
            return values
        return values.new_zeros(x.shape).index_put_((row, column), values[row, slot])

    packed = Linearisation(problem.map_rows(pack), pack(x))
    grads = {name: unpack(grad) for name, grad in packed.pull_back(pack(grad_x), needed).items()}
    loose = (~packed.binding[:, 0]).nonzero()[:, 0]  # These rows may be inside.
    if len(loose):
        whole = Linearisation(problem.take(loose), x[loose]).pull_back(grad_x[loose], needed)
        for name, grad in whole.items():
            grads[name][loose] = grad
    return grads
