"""The derivative of the projection, from the optimality conditions at its result.

The free entries of a group are those that are not at a bound; a lone entry is a group of one. With
`z` their length, the groups and the multiplier move together:

    h * dz + c * dmultiplier = push        sum(c * dz) = room

Here `c` is the gradient of the cost and `h` the curvature of the Lagrangian. The system is
symmetric, so one solver serves both modes. Everything is made of differentiable operations
without branches on values, which gives higher derivatives, `vmap` and compilation on any device.
"""

import math
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from ..core.devices import moved, widest_float
from ..core.records import Problem
from .rounding import norm

INPUTS = "y", "p", "gamma", "weight", "lower", "upper"  # The fields that have a derivative.


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


class Linearisation:
    """The projection near the result `x` of `problem`, while the support stays the same."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.problem, self.broken = problem, x.isnan()
        self.device, self.dtype = x.device, widest_float(x.device)
        self.tiny = 1e8 * torch.finfo(self.dtype).tiny
        x, y = (self._here(t.masked_fill(self.broken, 0)) for t in (x, problem.y))
        self.p = self._here(problem.column(problem.p))
        self.weight = x.new_ones(()) if problem.weight is None else self._here(problem.weight)
        unit = 1 if problem.unit is None else self._here(problem.column(problem.unit))
        self.sign = torch.where(y < 0, -1.0, 1.0)

        capped = pinned = torch.zeros_like(self.broken)
        if problem.lower is not None and problem.upper is not None:
            capped = (x != y) & (x == torch.where(y < 0, problem.lower, problem.upper))
            pinned = problem.lower == problem.upper
        free_x, free_y = x.masked_fill(capped, 0), y.masked_fill(capped, 0)
        r, z, shrunk = self._length(x), self._length(free_x), self._length(free_y - free_x)
        kept, self.free = r != 0, z != 0
        inside = ~(shrunk != 0).any(1, keepdim=True)
        self.capped = capped & self._per_entry(kept | inside)
        self.shrinkage = torch.where(self.free, shrunk, 0)
        # The constraint binds where it has shrunk something that it kept.
        self.binding = (self.shrinkage != 0).any(1, keepdim=True)

        r, safe_z = torch.where(kept, r, 1), torch.where(self.free, z, 1)
        self.direction = free_x / self._per_entry(safe_z)
        self.cap_share = (x - free_x) / self._per_entry(r)  # How `r` grows with each bound.
        self.log_r = torch.where(kept, r / unit, 1).log()
        counts = kept & self.binding
        self.power = torch.where(counts, torch.exp(self.p * torch.where(counts, self.log_r, 0)), 0)
        price = self.p * self.power / r.clamp_min(self.tiny)  # Of a longer `r`, at weight 1.
        self.cap_price, self.unweighted_c = self.weight * price, price * (z / r)
        self.c = self.weight * self.unweighted_c
        spending = torch.where(self.binding, _total(self.c * z), 1)
        self.multiplier = _total(self.shrinkage * z) / spending.clamp_min(self.tiny)

        # From `multiplier * c = shrinkage`, which holds for each group on its own.
        pull = (self.shrinkage / safe_z).clamp_max(1 / self.tiny)
        self.h = 1 + pull * (1 + (self.p - 2) * (z / r) ** 2)
        self.cap_push = (2 - self.p) * self.shrinkage / r

        # Across its direction a group follows `y` by the share that it keeps of it. A zero of `y`
        # has no direction, and follows where that costs nothing to first order.
        follows = kept | ((shrunk == 0) & (inside | (self.weight == 0) | (self.p >= 2)))
        quadratic = torch.where(self.p == 2, 2 * self.weight / unit**2, 0)
        idle_pull = self.multiplier * torch.where(kept, self.cap_price / r, quadratic)
        share = torch.where(follows, 1 / (1 + torch.where(self.free, pull, idle_pull)), 0)
        self.across = self._per_entry(share).masked_fill(capped | pinned, 0)
        if problem.group == 1:
            self.across = self.across.masked_fill(self.free, 0)

    def _here(self, values: Tensor) -> Tensor:
        return moved(values, self.device, self.dtype)

    def _grouped(self, values: Tensor) -> Tensor:
        rows, n = values.shape
        return values.reshape(rows, n // self.problem.group, self.problem.group)

    def _length(self, values: Tensor) -> Tensor:
        return values.abs() if self.problem.group == 1 else norm(self._grouped(values))[..., 0]

    def _per_group(self, values: Tensor) -> Tensor:
        return values if self.problem.group == 1 else self._grouped(values).sum(2)

    def _per_entry(self, values: Tensor) -> Tensor:
        if self.problem.group == 1:
            return values
        return values[..., None].expand(-1, -1, self.problem.group).reshape(self.broken.shape)

    def solve(self, push: Tensor, room: Tensor | float) -> tuple[Tensor, Tensor]:
        """`dz` and `dmultiplier`. One `h` may be zero or negative, so it is never divided by."""
        c = self.c
        if c.shape[1] == 0:
            return c, _total(c)
        scale = torch.where(self.binding, c.detach().amax(1, keepdim=True), 1).clamp_min(self.tiny)
        c, room, push = c / scale, room / scale, torch.where(self.free, push, 0)
        place = torch.where(c > 0, self.h, math.inf).argmin(1, keepdim=True)
        pivot = (torch.arange(c.shape[1], device=c.device) == place) & self.binding
        c_pivot, h_pivot, push_pivot = (t.gather(1, place) for t in (c, self.h, push))

        inverse = torch.where(pivot, 0, 1 / torch.where(pivot | (self.h == 0), 1, self.h))
        drift, stiffness = _total(c * push * inverse) - room, _total(c * c * inverse)
        determinant = c_pivot**2 + h_pivot * stiffness
        regular = self.binding & (determinant != 0)
        determinant = torch.where(regular, determinant, 1)
        dmultiplier = torch.where(
            regular, (c_pivot * push_pivot + h_pivot * drift) / determinant, 0
        )
        dz_pivot = (stiffness * push_pivot - c_pivot * drift) / determinant
        return torch.where(pivot, dz_pivot, (push - dmultiplier * c) * inverse), dmultiplier / scale

    def _weight_push(self) -> Tensor:
        """How hard each group is pushed down for each unit of its weight."""
        weighted = self.weight > 0
        local = self.shrinkage / torch.where(weighted, self.weight, 1)
        return torch.where(weighted, local, self.multiplier * self.unweighted_c)

    def _movement(self, dy: Tensor, along: Tensor, dz: Tensor) -> Tensor:
        """How the free entries move, given `dy`, its part `along` each direction, and `dz`."""
        sideways = dy - self.direction * self._per_entry(along)
        return self.direction * self._per_entry(dz) + self.across * sideways

    def pull_back(self, grad_x: Tensor, needed: Collection[str]) -> dict[str, Tensor]:
        """The vector-Jacobian product, for those of the `INPUTS` that are `needed`."""
        grad = self._here(grad_x).masked_fill(self.broken, 0)
        along = self._per_group(self.direction * grad)
        dz, price = self.solve(along, 0.0)
        grads = {}
        if "y" in needed:
            grads["y"] = self._movement(grad, along, dz).masked_fill(self.broken, math.nan)
        if "p" in needed:
            cost = self.weight * self.power
            grads["p"] = -((dz * self.shrinkage + price * cost) * self.log_r).sum(1)
        if "gamma" in needed:
            grads["gamma"] = price[:, 0]
        if "weight" in needed:
            grads["weight"] = -dz * self._weight_push() - price * self.power
        for name, side in (("lower", -1), ("upper", 1)):
            if name in needed:
                through_r = self._per_entry(dz * self.cap_push - price * self.cap_price)
                at_bound = self.capped & (self.sign == side)
                grads[name] = torch.where(at_bound, grad + through_r * self.cap_share, 0)
        fields = self.problem._asdict()
        return {k: moved(g, fields[k].device, fields[k].dtype) for k, g in grads.items()}

    def push_forward(self, tangents: Mapping[str, Tensor | None]) -> Tensor:
        """The Jacobian-vector product, for tangents of the `INPUTS`."""
        zero, given = self.h.new_zeros(()), (tangents[name] for name in INPUTS)
        dy, dp, dgamma, dweight, dlower, dupper = (
            zero if tangent is None else self._here(tangent) for tangent in given
        )
        dp, dgamma = dp[..., None], dgamma[..., None]
        dcap = torch.where(self.capped, torch.where(self.sign < 0, dlower, dupper), 0)
        along, dr = self._per_group(self.direction * dy), self._per_group(self.cap_share * dcap)
        push = along + self.cap_push * dr - self.shrinkage * self.log_r * dp
        push = push - self._weight_push() * dweight
        dcost = self.power * (dweight + self.weight * self.log_r * dp) + self.cap_price * dr
        dz, _ = self.solve(push, dgamma - _total(dcost))
        dx = self._movement(dy, along, dz) + dcap
        return dx.masked_fill(self.broken, math.nan).to(self.problem.y.dtype)
