"""Groups in a box. Each stands for one entry, so the same searches serve.

The nearest point of the box with a given norm is `clip(s * y)` for one `s`. So a group too has a
single position `t`, which is `s` over its `ratio`. Its range falls into pieces, with a break
wherever an entry meets its bound. The price can rise once in each piece, so there can be one arc
for each entry, besides zero.
"""

import dataclasses
import math

import torch
from torch import Tensor

from .entries import TINY, Entries, affordable, scaled_fields
from .last_entry import LOG_RANGE
from .magnitudes import Magnitudes
from .newton import find_crossing
from .roots import Curve


@dataclasses.dataclass(frozen=True)
class Groups(Entries):
    """`a` and `reach` are those of a group's largest entries. These have one more dimension."""

    direction: Tensor  # The entries' magnitudes over `a`. It is 0 for one that cannot move.
    caps: Tensor  # Their bounds over `reach`.
    bounds: Tensor
    ends: Tensor  # The knots.

    @classmethod
    def of(cls, problem: Magnitudes) -> "Groups":
        weight = problem.weight[:, :: problem.group]
        most = affordable(problem, weight)
        bounds = problem.by_group(problem.reach).minimum(most[..., None])
        a = problem.by_group(problem.a).where(bounds > 0, 0)
        fields = scaled_fields(problem, a.amax(2), bounds.amax(2), weight)
        direction = (a / a.amax(2, keepdim=True)).nan_to_num(1)
        caps = bounds / fields["reach"][..., None]
        fields["top"] = fields["top"] * _breaks(direction, caps).amax(2)
        groups = cls(**fields, direction=direction, caps=caps, bounds=bounds, ends=caps)
        groups = dataclasses.replace(groups, top=groups.at_norm(most / groups.reach))
        return dataclasses.replace(groups, ends=groups._find_knots())

    def _shape(self, t: Tensor | float) -> Tensor:
        """The entries at `t`, over `reach`."""
        return (torch.as_tensor(t, device="cpu")[..., None] * self.direction).minimum(self.caps)

    def magnitudes(self, t: Tensor) -> Tensor:
        at_bound = (t[..., None] >= _breaks(self.direction, self.caps)) & (t > 0)[..., None]
        return self.bounds.where(at_bound, self._shape(t) * self.reach[..., None])

    def position(self, magnitudes: Tensor) -> Tensor:
        return (
            _breaks(self.direction, magnitudes / self.reach[..., None]).amax(-1).minimum(self.top)
        )

    def stretch(self, t: Tensor) -> tuple[Tensor, Tensor]:
        # Whichever side of 1 `t` is on, these squares stay in range.
        small, large = t.clamp(TINY, 1)[..., None], t.clamp_min(1)[..., None]
        free, caps = large * self.direction, self.caps / small
        squares = free.minimum(caps).square()
        total = squares.sum(-1).clamp_min(TINY)
        return total.log() / 2 - large[..., 0].log(), squares.where(free < caps, 0).sum(-1) / total

    def _pieces(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where each piece ends. On it, the squared norm is `free * t**2 + capped`."""
        breaks, order = _breaks(self.direction, self.caps).sort()
        free = self.direction.gather(-1, order).square().flip(-1).cumsum(-1).flip(-1)
        capped = _shifted(self.caps.gather(-1, order).square().cumsum(-1))
        return breaks, free.clamp_min(TINY), capped

    def at_norm(self, norm: Tensor) -> Tensor:
        _, free, capped = self._pieces()
        norm, capped = norm[..., None], capped.sqrt()
        t = (norm - capped).clamp_min(0).sqrt() * (norm + capped).sqrt() / free.sqrt()
        return t.amax(-1).minimum(self.top)

    def approach(self, t: Tensor, base: Tensor | float) -> Tensor:
        new, old = self._shape(t), self._shape(base)
        return ((new - old) * (self.direction - self.ratio[..., None] * (new + old) / 2)).sum(-1)

    def _find_knots(self) -> Tensor:
        """On a piece, the price rises between the positive roots of a cubic in `s / fold`."""
        breaks, free, capped = self._pieces()
        p, ratio, top = self.p[..., None], self.ratio[..., None], self.top[..., None]
        fold = Curve.of(p).fold_ratio
        size = (capped / (free * (2 - p) * fold**3)).sqrt()  # u^2 (1 - u) = (ratio * size)^2.
        larger = (1 + 2 * (torch.acos(1 - 13.5 * (ratio * size) ** 2) / 3).cos()) / 3
        lean = ratio * size / larger**2
        start = (fold * size * (lean + (lean**2 + 4 / larger).sqrt()) / 2).maximum(_shifted(breaks))
        stop = (fold * larger / ratio).minimum(breaks).minimum(top)
        rises = (start < stop) & (p < 1)
        stop = torch.where(p > 0, stop, top)  # At p = 0 a group is kept whole.
        rises &= (p > 0) | (start == 0)
        ends = torch.stack([start, stop], -1).where(rises[..., None], math.inf).flatten(-2)
        ends = ends.sort().values
        joined = ends.diff(prepend=-top - 1) == 0  # Where the price rises on through a break.
        ends = ends.where(~(joined | joined.roll(-1, -1)), math.inf).sort().values
        used = int(ends.isfinite().sum(-1).max())
        return torch.cat([0 * top, ends[..., :used], top], -1)

    def knots(self) -> Tensor:
        return self.ends.minimum(self.top[..., None])

    def root(self, log_price: Tensor, low: Tensor, high: Tensor) -> Tensor:
        def position(logit: Tensor) -> Tensor:  # The log of the price is nearly linear in this.
            return 1 / (self.ratio + (-logit).exp())

        def logit_of(t: Tensor) -> Tensor:
            return (t / (1 - self.ratio * t).clamp_min(0)).log().clamp(-LOG_RANGE, LOG_RANGE)

        def excess(logit: Tensor) -> tuple[Tensor, Tensor]:
            t = position(logit)
            log_stretch, growing = self.stretch(t)
            value = logit - level - (2 - self.p) * (t.log() + log_stretch)
            return value.where(inside, 0), 1 - (2 - self.p) * growing * (1 - self.ratio * t)

        at_low, at_high = log_price >= self.log_price(low), log_price <= self.log_price(high)
        level, inside = (
            self.log_rate - self.p.log() - log_price,
            ~(at_low | at_high | (low == high)),
        )
        guess = level + (2 - self.p) * (high.log() + self.stretch(high)[0])
        least, most = logit_of(low), logit_of(high)
        t = position(find_crossing(excess, guess.clamp(least, most), least, most, 1e-14))
        return t.clamp(low, high).where(inside, low.where(at_low, high))

    def entrance(self) -> Tensor:
        """On each arc the yield peaks where it equals the price. This is the highest peak."""
        knots, best = self.knots(), self.top
        for arc in range(2, knots.shape[-1], 2):
            t = knots[..., arc + 1]
            for _ in range(100):  # Dinkelbach's iteration, which converges as Newton's does.
                log_yield = self.log_yield(t)
                t = self.root(log_yield, knots[..., arc], knots[..., arc + 1])
                if not (self.log_yield(t) > log_yield + 1e-12).any():
                    break
            best = t.where(self.log_yield(t) > self.log_yield(best), best)
        return best


def _breaks(direction: Tensor, caps: Tensor) -> Tensor:
    """The position at which each entry meets its cap."""
    return (caps / direction).where(caps > 0, 0).clamp_max(1 / TINY)


def _shifted(values: Tensor) -> Tensor:
    """Each piece gets the value of the one before it, and the first gets zero."""
    return torch.nn.functional.pad(values[..., :-1], (1, 0))


def entries_of(problem: Magnitudes) -> Entries:
    return (Groups if problem.group > 1 else Entries).of(problem)
