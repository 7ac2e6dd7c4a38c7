"""The entries that may survive, and the sweep that totals them.

Everything here is free of scale. Costs are shares of gamma, so the budget is 1; squared distances
are in units of the row's largest magnitude; and a multiplier includes the factor p.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .limits import PAST_FOLD
from .magnitudes import Magnitudes
from .roots import Curve, upper_root

_LAST_KEY = 1e300


class Pool(NamedTuple):
    """Entries side by side. One that costs nothing is absent."""

    cost: Tensor  # Of the entry, were it kept whole.
    rate: Tensor  # Its pull for each unit of the multiplier.
    cap: Tensor  # The ratio at which it meets the box, 1 at most.
    cap_cost: Tensor
    key: Tensor  # It is worth keeping while `multiplier * key < entry_pull`.

    def map(self, function: Callable[[Tensor], Tensor]) -> "Pool":
        return Pool._make(map(function, self))

    def take(self, rows: Tensor) -> "Pool":
        return self.map(lambda field: field[rows])

    def gather(self, columns: Tensor) -> "Pool":
        return self.map(lambda field: field.gather(1, columns))

    def only(self, mask: Tensor) -> "Pool":
        return self._replace(cost=self.cost * mask, cap_cost=self.cap_cost * mask)

    def gain(self, ratio: Tensor) -> Tensor:
        """How much nearer each entry is at `ratio` than at zero."""
        return self.cost / self.rate * ratio * (1 - 0.5 * ratio)

    def entry_cost(self, curve: Curve) -> Tensor:
        """What each entry costs at its own threshold."""
        return self.cap_cost.minimum(self.cost * curve.entry_ratio**curve.p)


class Sweep(NamedTuple):
    """The totals of a pool whose entries sit on their upper roots."""

    multiplier: Tensor
    spent: Tensor
    slope: Tensor  # How fast `spent` falls as the multiplier grows.
    loss: Tensor  # Half the squared distance, beyond what the box alone costs.

    def lagrangian(self, p: Tensor, spent: Tensor | float) -> Tensor:
        """A lower bound on the loss when something else spends `spent`."""
        return self.loss + self.multiplier / p * (self.spent + spent - 1)


def build_pool(problem: Magnitudes, curve: Curve, top: Tensor, boxed: bool) -> Pool:
    """Every entry of the rows. Those that cannot move or cost nothing get an infinite key."""

    def share(z: Tensor) -> Tensor:
        return (problem.weight * z**problem.p / problem.gamma).clamp(1e-100, 1e100)

    cost, size = share(problem.a), problem.a / top
    rate = torch.where(size > 1e-140, cost / size**2, _LAST_KEY).clamp_max(_LAST_KEY)
    pool = Pool(cost, rate, cost.new_ones(()).expand_as(cost), cost, rate)
    if boxed:
        cap, cap_cost = (problem.reach / problem.a).nan_to_num(1), share(problem.reach)
        capped = (curve.entry_pull * cap_cost / (curve.p * pool.gain(cap))).clamp_max(_LAST_KEY)
        pool = Pool(cost, rate, cap, cap_cost, torch.where(cap < curve.entry_ratio, capped, rate))
    useful = (problem.reach > 0) & (problem.weight > 0)
    return pool._replace(key=torch.where(useful, pool.key, math.inf))


def sweep(pool: Pool, curve: Curve, multiplier: Tensor) -> Sweep:
    """Total each row of `pool` at each of that row's multipliers, of shape `(rows, trials)`."""
    cost, rate, cap, cap_cost, _ = (field[:, None] for field in pool)
    curve = Curve._make(field[:, None] for field in curve)
    p, pull = curve.p, multiplier[..., None] * rate
    ratio = upper_root(curve, pull)
    factor = ratio ** (p - 1)
    shrinkage, excess = pull.minimum(curve.fold_pull) * factor, 1 - cap
    free = (shrinkage > excess) | (cap == 1)
    moving = free & (pull < curve.fold_pull * PAST_FOLD)
    steepness = p * factor**2 * ratio / (ratio - (1 - p) * shrinkage).clamp_min(1e-30)
    return Sweep(
        multiplier,
        torch.where(free, cost * ratio * factor, cap_cost).sum(-1),
        torch.where(moving, cost * rate * steepness, 0).sum(-1),
        torch.where(free, cost / rate * (shrinkage**2 - excess**2), 0).sum(-1) / 2,
    )
