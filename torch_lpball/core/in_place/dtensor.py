"""`project` on a DTensor, which no rank ever holds whole.

A batch of balls is shared out, so that each rank projects whole balls. A single ball stays where
it is, and is projected in place in a copy.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_number, as_operand, check_broadcast, check_not_negative, check_p
from ..layout import layout_of, sorted_dims
from .pieces import Ball, NotFinite
from .routes import check_finite, project_in_place
from .shards import dtensors, is_sharded, local, shard_of, split_dim

if TYPE_CHECKING:
    from ..arguments import Ball as Arguments

Project = Callable[[Tensor, "Arguments"], Tensor]
_FOR_EACH_BALL, _FOR_EACH_ENTRY = ("p", "gamma", "max_norm"), ("weight", "lower", "upper", "init")
_CURE = "pass y.full_tensor(), which gathers it"


def project_sharded(y: Any, ball: "Arguments", project: Project) -> Tensor:
    """The projection, laid out as `y` is. `project` takes plain tensors. Every rank must call."""
    ball.checked()
    shard, balls = shard_of(y), layout_of(y, ball.dim, ball.group_dim).rows
    if shard is None or balls != 1 or y.numel() == 0:
        return _project_whole_balls(y, ball, project)
    tracked = [value for value in ball if isinstance(value, Tensor) and value.requires_grad]
    return _SplitBall.apply(y, ball, project, *tracked)


def _project_whole_balls(y: Any, ball: "Arguments", project: Project) -> Tensor:
    tensors, mesh = dtensors(), y.device_mesh
    batch = [d for d in range(y.ndim) if d not in sorted_dims(ball.dim, y.ndim, "dim")]
    longest = max(batch, key=y.size, default=None)
    splits = [d if d is None or d in batch else longest for d in map(split_dim, y.placements)]

    def placed(value: Any) -> list[Any]:
        whole = [d is None or value.size(d) != y.size(d) for d in splits]
        pairs = zip(splits, whole, strict=True)
        return [tensors.Replicate() if copied else tensors.Shard(d) for d, copied in pairs]

    def own_part(value: Any, dims: list[int], name: str) -> Tensor:
        """This rank's part of an operand that broadcasts to the dimensions `dims` of `y`."""
        target = "the shape of the input" if name in _FOR_EACH_ENTRY else "the batch"
        check_broadcast(value, tuple(y.size(d) for d in dims), name, target)
        if not is_sharded(value):
            value = tensors.DTensor.from_local(value, mesh, [tensors.Replicate()] * mesh.ndim)
        sizes = dict(zip(reversed(dims), reversed(value.shape), strict=False))
        shape = [sizes.get(d, 1) for d in range(y.ndim)]
        value = value if list(value.shape) == shape else value.reshape(shape)
        # Where the ranks use one copy for different balls, its gradient is the sum of theirs.
        pairs = zip(splits, placed(value), strict=True)
        sums = [tensors.Partial() if d is not None and p.is_replicate() else p for d, p in pairs]
        part = value.redistribute(mesh, placed(value)).to_local(grad_placements=sums)
        return part.reshape([part.size(d) for d in dims])

    operands: Any = {}
    for names, dims in ((_FOR_EACH_BALL, batch), (_FOR_EACH_ENTRY, list(range(y.ndim)))):
        for name in names:
            if isinstance(value := getattr(ball, name), (Tensor, np.ndarray)):
                value = torch.as_tensor(value) if name == "init" else as_operand(value, name)
                operands[name] = own_part(value, dims, name)
    x = project(y.redistribute(mesh, placed(y)).to_local(), ball._replace(**operands))
    strides = torch.empty(y.shape, device="meta").stride()
    x = tensors.DTensor.from_local(x.contiguous(), mesh, placed(y), shape=y.shape, stride=strides)
    return x.redistribute(mesh, y.placements)


class _SplitBall(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Any, ball: "Arguments", project: Project, *_: Tensor) -> Tensor:
        x = y.detach().clone()
        try:
            _project_split_ball(x, ball, project)
        except NotFinite:
            local(x).fill_(math.nan)
        return x

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError(f"a ball that is split over ranks has no gradient; {_CURE}")


def _project_split_ball(x: Any, ball: "Arguments", project: Project) -> None:
    groups = [] if ball.group_dim is None else sorted_dims(ball.group_dim, x.ndim, "group_dim")
    plain = ball.weight is ball.lower is ball.upper is None and not x.is_complex()
    usual_start = isinstance(ball.init, str) and ball.init == "dual"
    if not (plain and usual_start and groups in ([], list(range(1, x.ndim)))):
        raise ValueError(
            "a ball that is split over ranks must be real, with no weight, lower, upper or init, "
            f"and group_dim must be None or all dimensions but the first; {_CURE}"
        )
    name = ball.size_name
    p, size = _number(ball.p, "p"), _number(getattr(ball, name), name)
    if p == math.inf and name == "max_norm" and not groups:  # Each entry is on its own.
        check_finite([x])
        local(x).copy_(project(local(x), ball._replace(p=p, max_norm=size)))
        return
    check_p(p)
    check_not_negative(size, name)
    if name == "max_norm" and p > 0 and 0 < size < math.inf:
        if abs(p * math.log(size)) > math.log(1e300):
            raise ValueError(f"max_norm={size} to the power p={p} is out of range; {_CURE}")
        size **= p
    project_in_place([Ball([x], size)], p, structured=bool(groups), truncate=True)


def _number(value: Any, name: str) -> float:
    return as_number(value.full_tensor() if is_sharded(value) else value, name)
