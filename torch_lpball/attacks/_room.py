"""How far each value can move, and the projection onto the ball within that box."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lpball.core.devices import moved
from torch_lpball.functional import project


@dataclass(frozen=True)
class Room:
    """The changes open to a batch: all its groups, on its device, or a few, on the CPU.

    Attributes:
        lower: The most negative change of each value, `(rows, members, groups)`.
        upper: The most positive.
        weight: The price of each group, `(rows, 1, groups)`, or None.
        reach: The length of a full move, which is the scale of every step. It is `(rows, 1, 1)`
            if `even`, and else `(rows, 1, groups)`.
        even: Whether all groups have about the same range and the same price.
    """

    lower: Tensor
    upper: Tensor
    weight: Tensor | None
    reach: Tensor
    even: bool
    p: float
    init: str

    def within(self, gamma: Tensor) -> "Room":
        """Without the moves that cost more than `gamma` all by themselves."""
        if self.p == 0 and self.weight is None:
            return self
        if self.weight is None:
            longest = self._beside(gamma ** (1 / self.p))
        else:
            share = (self._beside(gamma) / self.weight).nan_to_num_(math.inf, math.inf)
            if self.p:
                longest = share.pow_(1 / self.p)
            else:  # rounding must not rule out a group that costs the whole budget
                longest = torch.full_like(share, math.inf).masked_fill_(share < 1 - 1e-6, 0)
        longest = longest.to(self.lower.dtype)
        reach = self.reach.minimum(longest)
        return replace(
            self,
            lower=self.lower.maximum(-longest),
            upper=self.upper.minimum(longest),
            reach=reach.where(reach > torch.finfo(reach.dtype).tiny ** 0.5, self.reach),
        )

    def corner(self, direction: Tensor) -> Tensor:
        """The change that goes furthest in a direction."""
        return self.upper.where(direction > 0, self.lower.where(direction < 0, 0))

    def gains(self, slope: Tensor) -> Tensor:
        """What moving each value to its better bound would gain, were the model linear."""
        gains = slope * self.upper
        return torch.maximum(gains, slope * self.lower, out=gains)

    def nearest(self, changes: Tensor, gamma: Tensor) -> Tensor:
        """The nearest changes in the ball and the box together."""
        return project(
            changes,
            self.p,
            gamma,
            dim=(1, 2),
            weight=self.weight,
            lower=self.lower,
            upper=self.upper,
            group_dim=1 if changes.shape[1] > 1 else None,
            init=self.init,
        )

    def project(self, changes: Tensor, gamma: Tensor) -> Tensor:
        """As `nearest`, with each group's distance measured against its own reach.

        In plain units, the widest feature would decide alone what is near.
        """
        if self.even:
            return self.nearest(changes, gamma)
        unit, weight = self.reach, self.weight
        if self.p:  # The prices are raised by more than scaling back can add to a cost.
            prices = unit.pow(self.p).mul_(1 + (8 + self.p) * torch.finfo(unit.dtype).eps)
            weight = prices if weight is None else weight * prices
        scaled = replace(self, lower=self.lower / unit, upper=self.upper / unit, weight=weight)
        return scaled.nearest(changes / unit, gamma) * unit

    def _beside(self, per_row: Tensor) -> Tensor:
        like = self.lower if self.weight is None else self.weight
        return moved(per_row, like.device, like.dtype)[:, None, None]
