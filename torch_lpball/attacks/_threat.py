"""The threat model: what a change costs, and which changes are allowed at all."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lpball.attacks._checks import Bounds, Numbers, check_bounds, check_mask, check_weight
from torch_lpball.core.checks import check_count, check_init, check_p
from torch_lpball.core.layout import Dims, sorted_dims


class Grouping:
    """Lays images out as `(rows, members, groups)`. Without `group_dim`, a group is one value."""

    def __init__(self, shape: torch.Size, group_dim: Dims) -> None:
        dims = () if group_dim is None else sorted_dims(group_dim, len(shape), "group_dim")
        if 0 in dims:
            raise ValueError(
                f"group_dim={group_dim} is the batch of images of shape {tuple(shape)}: for whole "
                "pixels, give group_dim=1 (NCHW) or group_dim=-1 (NHWC)"
            )
        others = [dim for dim in range(1, len(shape)) if dim not in dims]
        self.dims = tuple(dims)
        self.lattice = tuple(shape[dim] for dim in others)  # how the groups are arranged
        self._members = tuple(shape[dim] for dim in dims)
        self._order = (0, *dims, *others)

    def flatten(self, values: Tensor, *, per_group: bool = False) -> Tensor:
        """Lay out what broadcasts to the images. A batch dimension of 1 stays so."""
        members = (1,) * len(self.dims) if per_group else self._members
        spread = values.permute(self._order).expand(len(values), *members, *self.lattice)
        return spread.reshape(len(values), math.prod(members), math.prod(self.lattice))

    def restore(self, values: Tensor) -> Tensor:
        spread = values.view(len(values), *self._members, *self.lattice)
        return spread.movedim(tuple(range(spread.ndim)), self._order).contiguous()


@dataclass(frozen=True)
class Threat:
    """The checked options. Tensors are on the CPU, and have the images' number of dimensions."""

    p: float
    low: Tensor
    high: Tensor
    levels: int | None
    grouping: Grouping
    mask: Tensor | None
    weight: Tensor | None
    init: str

    @classmethod
    def checked(
        cls,
        shape: torch.Size,
        p: float,
        bounds: Bounds,
        levels: int | None,
        group_dim: Dims,
        mask: Numbers | None,
        weight: Numbers | None,
        init: str,
    ) -> "Threat":
        if not isinstance(init, str):
            raise ValueError(f"init must be 'dual' or 'paper' for an attack, got {init!r}")
        check_init(init)
        grouping = Grouping(shape, group_dim)
        low, high = check_bounds(bounds, shape)
        return cls(
            p=check_p(p),
            low=low,
            high=high,
            levels=None if levels is None else check_count("levels", levels, 2),
            grouping=grouping,
            mask=None if mask is None else check_mask(mask, shape),
            weight=None if weight is None else check_weight(weight, shape, grouping.dims),
            init=init,
        )

    def for_images(self, rows: Tensor) -> "Threat":
        own = {name: t for name, t in vars(self).items() if isinstance(t, Tensor) and len(t) > 1}
        return replace(self, **{name: values[rows] for name, values in own.items()})  # type: ignore[arg-type]


def group_norms(changes: Tensor) -> Tensor:
    """The 2-norm of each group, `(rows, 1, groups)`."""
    norms, *others = changes.split(1, dim=1)
    if not others:
        return norms.abs()
    largest = changes.abs().amax(1, keepdim=True)  # or else the squares of tiny changes vanish
    relative = changes / largest.where(largest > 0, 1)
    return largest * relative.square_().sum(1, keepdim=True).sqrt_()


def group_costs(changes: Tensor, p: float, weight: Tensor | None) -> Tensor:
    """What the change of each group costs, `(rows, 1, groups)`."""
    norms = group_norms(changes)
    costs = norms.pow_(p) if p else norms.sign_()
    return costs if weight is None else costs * weight
