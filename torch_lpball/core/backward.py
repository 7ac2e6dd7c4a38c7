"""The backward pass, on the kept entries alone where that is the same and cheaper."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ..solvers.derivative import Linearisation
from .backend import on_kernels
from .checks import extreme
from .records import Problem
from .tracing import is_concrete


def pull_back(
    problem: Problem, x: Tensor, grad_x: Tensor, needed: Collection[str]
) -> dict[str, Tensor]:
    """The vector-Jacobian product, for the fields of the problem that are `needed`."""
    # Looking for the support would make another device wait, and hide from a higher derivative.
    on_host = x.is_cpu and not torch.is_grad_enabled() and is_concrete(x, grad_x)
    if not (on_host and _zeros_stay(problem)):
        return Linearisation(problem, x).pull_back(grad_x, needed)
    usual = set(needed) == {"y"} and problem.group == 1
    if not (found := usual and on_kernels("gradient.pull_back", problem, x, grad_x)):
        return _on_support(problem, x, grad_x, needed)
    grad, rest = found
    if len(rest):
        grad[rest] = _on_support(problem.take(rest), x[rest], grad_x[rest], needed)["y"]
    return {"y": grad}


def _on_support(
    problem: Problem, x: Tensor, grad_x: Tensor, needed: Collection[str]
) -> dict[str, Tensor]:
    support = _Support(x, problem.group)
    if not 0 < 2 * support.width * problem.group <= x.shape[1]:
        return Linearisation(problem, x).pull_back(grad_x, needed)

    packed = Linearisation(problem.map_rows(support.pack), support.pack(x))
    found = packed.pull_back(support.pack(grad_x), needed)
    grads = {name: support.unpack(grad) for name, grad in found.items()}
    if not packed.binding.all():  # In a row that is inside, the zeros follow `y` too.
        loose = (~packed.binding[:, 0]).nonzero()[:, 0]
        inside = loose[(problem.take(loose).clipped() == x[loose]).all(1)]
        whole = Linearisation(problem.take(inside), x[inside]).pull_back(grad_x[inside], needed)
        for name, grad in whole.items():
            grads[name][inside] = grad
    return grads


def _zeros_stay(problem: Problem) -> bool:
    """Whether a dropped group has no derivative, in any row that is outside the ball."""
    if problem.y.numel() == 0 or extreme(problem.p, "max") >= 2:
        return False
    return problem.weight is None or extreme(problem.weight, "min") > 0


class _Support:
    """The kept groups of each row, moved to the front of rows that are `width` groups long."""

    def __init__(self, x: Tensor, group: int) -> None:
        self._rows, self._groups = len(x), x.shape[1] // group
        kept = np.flatnonzero(x.numpy(force=True) != 0) // group  # Faster than torch.
        row, column = np.divmod(kept[np.diff(kept, prepend=-1) > 0], self._groups)
        sizes = np.bincount(row, minlength=self._rows)
        slot = np.arange(len(row)) - (sizes.cumsum() - sizes)[row]
        self._row, self._column, self._slot = map(torch.from_numpy, (row, column, slot))
        self.width = int(sizes.max())

    def pack(self, values: Tensor) -> Tensor:
        return self._move(values, self._groups, self._column, self.width, self._slot)

    def unpack(self, values: Tensor) -> Tensor:
        return self._move(values, self.width, self._slot, self._groups, self._column)

    def _move(
        self, values: Tensor, width: int, places: Tensor, new_width: int, new_places: Tensor
    ) -> Tensor:
        if values.ndim == 1:  # One number for each row.
            return values
        moving = values.reshape(self._rows, width, -1)[self._row, places]
        target = values.new_zeros((self._rows, new_width, moving.shape[1]))
        return target.index_put_((self._row, new_places), moving).reshape(self._rows, -1)
