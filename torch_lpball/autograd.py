"""The projection as a `torch.autograd.Function`."""

from typing import Any

from torch import Tensor

from .core import operator
from .core.arguments import Ball, project_onto


class LpBallProjection(operator.LpBallProjection):
    """`LpBallProjection.apply(y, p, gamma)` projects along the last dimension of `y`.

    It is the node that [`project`][torch_lpball.project] leaves in the graph. Its derivatives, in
    reverse and in forward mode, come from the optimality conditions at the result, so they cost
    the same however many iterations the solver took.

    Examples:
        >>> import torch
        >>> y = torch.tensor([3.0, 2.0], requires_grad=True)
        >>> LpBallProjection.apply(y, 1.0, 2.0)[0].backward()
        >>> y.grad
        tensor([ 0.5000, -0.5000])
    """

    @classmethod
    def apply(cls, y: Tensor, p: Any, gamma: Any) -> Any:
        return project_onto(y, Ball(p, gamma))
