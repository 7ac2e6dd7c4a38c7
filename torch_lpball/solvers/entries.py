"""One entry of a row: what it costs and gains on its way from zero to its reach.

Everything is free of scale. An entry's position `t` is its magnitude over its reach. Costs are
shares of gamma, so the budget is 1, and gains are in a unit of the row's own. An entry's *price* at
`t` is the multiplier at which it is stationary there. Where the price falls as `t` grows, the entry
is at a local minimum of its Lagrangian: such a stretch is an *arc*. Zero is the first arc, and the
upper root is the second. Between them lies the lower root, where the price rises.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .limits import MEANS
from .magnitudes import Magnitudes
from .roots import Curve, upper_root

TINY = 1e-300
_BELOW_ONE = 1 - 2**-53

Alike = TypeVar("Alike", bound="Entries")


@dataclasses.dataclass(frozen=True)
class Entries:
    """Entries side by side. Methods work entry by entry, and broadcast."""

    p: Tensor  # A column.
    log_scale: Tensor  # A column: the unit of the gains.
    place: Tensor  # In the row.
    reach: Tensor
    ratio: Tensor  # `reach / a`.
    worth: Tensor  # `reach * a`.
    log_cost: Tensor  # At its reach.
    log_rate: Tensor  # Of `worth / cost`.
    top: Tensor  # The highest position. It is 0 for an entry that cannot move or costs nothing.

    @classmethod
    def of(cls, problem: Magnitudes) -> "Entries":
        reach = problem.reach.minimum(affordable(problem, problem.weight))
        return cls(**scaled_fields(problem, problem.a, reach, problem.weight))

    def map(self: Alike, function: Callable[[Tensor], Tensor], columns: bool = True) -> Alike:
        fields = vars(self).keys() - (() if columns else ("p", "log_scale"))
        return dataclasses.replace(self, **{k: function(getattr(self, k)) for k in fields})

    def take(self: Alike, rows: Tensor) -> Alike:
        return self.map(lambda field: field[rows])

    def gather(self: Alike, columns: Tensor) -> Alike:
        rows = torch.arange(len(columns), device="cpu")[:, None]
        return self.map(lambda field: field[rows, columns], columns=False)

    def only(self: Alike, members: Tensor) -> Alike:
        """The same entries, with all but `members` held at zero."""
        return dataclasses.replace(self, top=self.top * members)

    def magnitudes(self, t: Tensor) -> Tensor:
        """The magnitudes at `t`, with a last dimension that runs through one group."""
        return (t * self.reach)[..., None]

    def position(self, magnitudes: Tensor) -> Tensor:
        return (magnitudes[..., 0] / self.reach).minimum(self.top)

    def stretch(self, t: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The log of the norm over `t`, and the share of its square that still grows with `t`."""
        return 0.0, 1.0

    def cost(self, t: Tensor) -> Tensor:
        log_norm = t.log() + self.stretch(t)[0]
        return torch.where(t > 0, (self.log_cost + self.p * log_norm).exp(), 0)

    def at_cost(self, cost: Tensor) -> Tensor:
        """The highest position that costs no more than `cost`."""
        log_share = cost.clamp_min(0).log() - self.log_cost
        return self.at_norm((log_share / self.p).nan_to_num(0, math.inf, -math.inf).exp())

    def at_norm(self, norm: Tensor) -> Tensor:
        """The position at which the norm is `norm` times the reach, or else the top."""
        return norm.minimum(self.top)

    def approach(self, t: Tensor, base: Tensor | float) -> Tensor:
        """`gain` over `worth`."""
        return (t - base) * ((1 - self.ratio * t) + (1 - self.ratio * base)) / 2

    def gain(self, t: Tensor, base: Tensor | float) -> Tensor:
        """By how much half the squared distance is less at `t` than at `base`."""
        return self.worth * self.approach(t, base)

    def log_price(self, t: Tensor) -> Tensor:
        shape = torch.log1p(-(self.ratio * t).clamp_max(_BELOW_ONE)) + torch.xlogy(1 - self.p, t)
        return self.log_rate - self.p.log() + shape + (2 - self.p) * self.stretch(t)[0]

    def slopes(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of the cost and of the log of the price, in the log of `t`."""
        growing, ratio = self.stretch(t)[1], (self.ratio * t).clamp_max(_BELOW_ONE)
        return self.p * growing * self.cost(t), (2 - self.p) * growing - 1 - ratio / (1 - ratio)

    def knots(self) -> Tensor:
        """The lower and the upper end of each arc in turn, along a last dimension."""
        fold = torch.where(self.p > 0, Curve.of(self.p).fold_ratio / self.ratio, math.inf)
        zero = torch.zeros_like(self.top)
        return torch.stack([zero, zero, fold.minimum(self.top), self.top], -1)

    def root(self, log_price: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The position with that price on an arc from `low` to `high`, or else the nearer end."""
        curve = Curve.of(self.p)
        pull = (log_price + self.p.log() - self.log_rate + (1 - self.p) * self.ratio.log()).exp()
        ratio = torch.where(pull < curve.fold_pull, upper_root(curve, pull), 0)
        return (ratio / self.ratio).clamp(low, high)

    def entrance(self) -> Tensor:
        """The position with the most gain for its cost, to which an entry jumps from zero."""
        return (Curve.of(self.p).entry_ratio / self.ratio).minimum(self.top)

    def log_yield(self, t: Tensor) -> Tensor:
        """The gain for each unit of cost. At the entrance, this is the threshold."""
        log_norm = t.log() + self.stretch(t)[0]
        log_yield = self.log_rate + self.approach(t, 0.0).log() - self.p * log_norm
        return torch.where(t > 0, log_yield, -math.inf)

    def best_at(self, log_price: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The position between `low` and `high` at which the Lagrangian is least."""
        ends = self.knots().clamp(low[..., None], high[..., None])
        best = low
        for arc in range(2, ends.shape[-1], 2):
            t = self.root(log_price, ends[..., arc], ends[..., arc + 1])
            best = torch.where(self.regret(log_price, t, best) < 0, t, best)
        return best

    def regret(self, log_price: Tensor, t: Tensor, base: Tensor) -> Tensor:
        """How much higher the Lagrangian is at `t` than at `base`."""
        return log_price.exp() * (self.cost(t) - self.cost(base)) - self.gain(t, base)


def affordable(problem: Magnitudes, weight: Tensor) -> Tensor:
    """A little more than all of gamma would buy. As a bound, it excludes no feasible point.

    Without it, an entry that the budget cannot afford could rank first, on a gain it never makes.
    """
    log_most = (problem.gamma.log() - weight.log()) / problem.p
    most = (log_most + math.log(MEANS) / problem.p.clamp_min(1)).exp() * problem.unit
    return most.nan_to_num(math.inf, math.inf)


def scaled_fields(problem: Magnitudes, a: Tensor, reach: Tensor, weight: Tensor) -> dict[str, Any]:
    """The fields of `Entries`."""
    useful = (reach > 0) & (weight > 0)
    a, reach, weight = (field.where(useful, 1) for field in (a, reach, weight))
    log_worth = a.log() + reach.log()
    log_scale = log_worth.where(useful, 2 * math.log(TINY)).amax(1, keepdim=True)
    # The cost by a power is the more precise, but only logarithms give equal entries equal bits.
    log_cost = weight.log() + problem.p * (reach / problem.unit).log() - problem.gamma.log()
    cost = weight * (reach / problem.unit) ** problem.p / problem.gamma
    return {
        "p": problem.p,
        "log_scale": log_scale,
        "place": torch.arange(a.shape[1], device="cpu").expand_as(a),
        "reach": reach,
        "ratio": (reach / a).clamp_min(TINY),
        "worth": (log_worth - log_scale).where(useful, 0).exp(),
        "log_cost": cost.log().where((cost.log() - log_cost).abs() < 1e-12, log_cost),
        "log_rate": log_worth - log_scale - log_cost,
        "top": useful.double(),
    }
