"""What the host can tell about whole rows, from their leading entries and a few totals."""

import math

import torch
from torch import Tensor

from .ranking import ROUNDING, Ranking, entry_ratio, threshold
from .records import Problem, Solution


def inside_and_broken(problem: Problem, top: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of the rows that are clearly inside the ball, and of those that are not finite."""
    underflow = problem.y.shape[1] * torch.finfo(top.dtype).tiny * (1 + top.double())
    inside = (cost + underflow) * (1 + ROUNDING) <= problem.column(problem.gamma)
    # An infinite entry makes a group's norm NaN, while finite ones can make it infinite.
    return inside & top.isfinite(), top.isnan() if problem.group > 1 else ~top.isfinite()


class Leading:
    """The leading entries of some rows, on the host. No entry left behind has a key over `cut`."""

    def __init__(self, problem: Problem, cut: Tensor) -> None:
        self._problem, self._cut = problem, cut.double()
        self._p, self._gamma = problem.column(problem.p), problem.column(problem.gamma)
        self._ranking = Ranking(problem, torch.float64, slack=1e-12)
        self._keys = self._ranking.keys

    def suffice(self, found: Solution, spare: int) -> Tensor:
        """Whether `spare` dropped entries lie between the kept ones and those left behind."""
        problem, keys, cut, p = self._problem, self._keys, self._cut, self._p
        kept = found.x.unflatten(1, (-1, problem.group)).any(2)
        last_kept = keys.masked_fill(~kept, math.inf).amin(1, keepdim=True)
        between = ~kept & (cut <= keys) & (keys <= last_kept)
        enough = between.sum(1, keepdim=True) >= spare
        if problem.group > 1 and problem.lower is not None:  # Their keys only bound the thresholds.
            enough &= found.multiplier[:, None] >= threshold(entry_ratio(p), p) * cut ** (2 - p)
        elif problem.lower is not None and not enough.all():
            enough |= self._runs_out_early(spare)  # A large entry may be kept at any rank.
        no_budget = (self._gamma == 0) & (cut < math.inf)
        # IRBP's smoothing, and so its result, depends on the length of the row.
        return (enough | no_budget | (cut == 0))[:, 0] & (found.iterations == 0)

    def _runs_out_early(self, spare: int) -> Tensor:
        """Whether the entries that rank more than `spare` before the cut would spend gamma."""
        keys, places = self._keys.sort(descending=True, stable=True)
        least = (entry_ratio(self._p) * self._ranking.size).minimum(self._ranking.reach) ** self._p
        if self._problem.weight is not None:
            least = least * self._problem.weight
        early = keys[:, spare:] > self._cut
        spent = (least.gather(1, places)[:, :-spare] * early).sum(1, keepdim=True)
        return (spent > self._gamma * (1 + ROUNDING)) & (self._p > 0)

    def suffice_unboxed(self, count: int) -> Tensor:
        """Whether, without the box, the budget would run out within the first `count` entries."""
        keys, places = self._ranking.unboxed_keys.topk(count)
        least = (entry_ratio(self._p) * self._ranking.size.gather(1, places)) ** self._p
        if self._problem.weight is not None:
            least = least * self._problem.weight.gather(1, places)
        return (least[:, :-2].sum(1) >= self._gamma[:, 0]) | (keys[:, -1] == 0)

    def shortfall(self) -> Tensor:
        """About how many times gamma exceeds what these entries would spend at the cut."""
        problem, p = self._problem, self._p
        shrunk = self._ranking.size * (1 - (1 - entry_ratio(p)) * self._cut / self._keys)
        costs = shrunk.clamp_min(0).minimum(self._ranking.reach) ** p
        spent = (costs if problem.weight is None else costs * problem.weight).nansum(1)
        return (self._gamma[:, 0] / spent).nan_to_num(math.inf, math.inf)
