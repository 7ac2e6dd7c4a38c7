"""A problem as the solvers work on it: in float64, and without signs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.records import Problem


class Magnitudes(NamedTuple):
    """A problem without signs. `p`, `gamma` and `unit` are columns, so that they broadcast."""

    a: Tensor
    reach: Tensor  # The smaller of `a` and the box's bound on that side.
    weight: Tensor  # Repeated for each entry of a group.
    p: Tensor
    gamma: Tensor
    unit: Tensor
    group: int
    boxed: bool
    weighted: bool

    @classmethod
    def of(cls, problem: Problem) -> "Magnitudes":
        a, weight = problem.y.abs().double(), problem.weight
        if weight is not None and problem.group > 1:
            weight = weight.repeat_interleave(problem.group, 1)
        return cls(
            a=a,
            reach=a if problem.lower is None else problem.clipped().abs().double(),
            weight=a.new_ones(()).expand_as(a) if weight is None else weight,
            p=problem.column(problem.p),
            gamma=problem.column(problem.gamma),
            unit=problem.column(1.0 if problem.unit is None else problem.unit),
            group=problem.group,
            boxed=problem.lower is not None,
            weighted=weight is not None,
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "Magnitudes":
        fields: Any = (function(field) if isinstance(field, Tensor) else field for field in self)
        return Magnitudes._make(fields)

    def take(self, rows: Tensor) -> "Magnitudes":
        """Some of the rows, given in order."""
        return self if len(rows) == len(self.a) else self.map(lambda field: field[rows])

    def unboxed(self) -> "Magnitudes":
        return self._replace(reach=self.a, boxed=False)

    def by_group(self, values: Tensor) -> Tensor:
        """`values` with a last dimension that runs through one group."""
        return values.unflatten(1, (-1, self.group))

    def cost(self, z: Tensor) -> Tensor:
        """Each entry's part of the constraint at the magnitudes `z`, or each group's."""
        weight, z = self.weight[:, :: self.group], z / self.unit
        if self.group > 1:
            top = self.by_group(z).amax(2, keepdim=True).clamp(1e-300, 1e300)
            z = (self.by_group(z) / top).norm(dim=2) * top[..., 0]
        free = (z == 0) | (weight == 0)
        cost = z.masked_fill(free, 1).pow_(self.p).mul_(weight).masked_fill_(free, 0)
        if cost.numel() and cost.amax().isinf():  # A small weight may bring it back into range.
            cost = torch.where(cost.isinf(), (weight.log() + self.p * z.log()).exp(), cost)
        return cost

    def gain(self, z: Tensor, base: Tensor) -> Tensor:
        """How much nearer each entry is at `z` than at `base`, as half a squared distance."""
        return (z - base) * ((self.a - z) / 2 + (self.a - base) / 2)
