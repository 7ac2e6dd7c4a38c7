"""The coding problem in the units that the solvers work in: unit signals, and atoms near unit."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..functional import project
from ._linear import Linear


@dataclass(frozen=True)
class Frame:
    """A linear map, with the ball that its codes live in.

    Attributes:
        linear: From codes to signals.
        p: The ball's exponent.
        positive: Whether the codes are confined to the ball's positive part.
        weight: The price of each atom in the cost, unless all are 1.
        init: How the projection starts.
    """

    linear: Linear
    p: float
    positive: bool = False
    weight: Tensor | None = None
    init: str = "dual"

    @property
    def chance_match(self) -> Tensor:
        """About the largest correlation that any atom has with a unit vector of pure noise."""
        atoms = self.linear.like.shape[1]
        return (2 * math.log(atoms + 1) / self.linear.features).sqrt().clamp(max=0.7)

    def select(self, rows: Tensor) -> "Frame":
        return replace(self, linear=self.linear.select(rows))

    def with_exponent(self, p: float) -> "Frame":
        return replace(self, p=p)

    def allowed(self, codes: Tensor) -> Tensor:
        """The nearest codes with signs that are allowed."""
        return codes.clamp(min=0) if self.positive else codes

    def project(self, codes: Tensor, gamma: Tensor) -> Tensor:
        return project(self.allowed(codes), self.p, gamma, weight=self.weight, init=self.init)

    def cost_above(self, codes: Tensor, threshold: Tensor) -> Tensor:
        """The gamma that holds just the part of each entry that stands above `threshold`."""
        return self.cost(((codes if self.positive else codes.abs()) - threshold).relu_())

    def cost(self, magnitudes: Tensor) -> Tensor:
        """`lp_cost` to the working precision only, which makes it several times faster."""
        return self.terms(magnitudes).sum(dim=1)

    def terms(self, magnitudes: Tensor) -> Tensor:
        """What each entry adds to the cost."""
        floor = torch.finfo(magnitudes.dtype).tiny
        terms = magnitudes.clamp(min=floor).log_().mul_(self.p).exp_().mul_(magnitudes.sign())
        return terms if self.weight is None else terms.mul_(self.weight)
