"""A problem as the solvers work on it: in float64, and without signs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.records import Problem


class Magnitudes(NamedTuple):
    """A problem without signs. `p`, `gamma` and `unit` are columns, so that they broadcast."""

    a: Tensor
    reach: Tensor  # The smaller of `a` and the box's bound on that side.
    weight: Tensor
    p: Tensor
    gamma: Tensor
    unit: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Magnitudes":
        a = problem.y.abs().double()
        return cls(
            a=a,
            reach=a if problem.lower is None else problem.clipped().abs().double(),
            weight=a.new_ones(()).expand_as(a) if problem.weight is None else problem.weight,
            p=problem.column(problem.p),
            gamma=problem.column(problem.gamma),
            unit=problem.column(1.0 if problem.unit is None else problem.unit),
        )

    def take(self, rows: Tensor) -> "Magnitudes":
        """Some of the rows, given in order."""
        if len(rows) == len(self.a):
            return self
        return Magnitudes._make(field[rows] for field in self)

    def cost(self, z: Tensor) -> Tensor:
        """Each entry's part of the constraint, at the magnitudes `z`."""
        free = (z == 0) | (self.weight == 0)
        powers = (z / self.unit).masked_fill_(free, 1).pow_(self.p)
        cost = powers.mul_(self.weight).masked_fill_(free, 0)
        if cost.numel() and cost.amax().isinf():  # A small weight may bring it back into range.
            by_logs = (self.weight.log() + self.p * (z.log() - self.unit.log())).exp()
            cost = torch.where(cost.isinf(), by_logs, cost)
        return cost
