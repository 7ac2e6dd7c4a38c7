"""The order in which entries would enter a row's support, found with a few large operations."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..solvers.limits import MEANS
from ..solvers.rounding import norm
from .devices import moved
from .records import PerRow, Problem

ROUNDING = 1e-4  # Relative. More than float32 arithmetic can lose in a key or in a row's cost.


class Ranking:
    """A key for each group: the magnitude of an entry with its threshold, but no weight or cap.

    Every key that takes arithmetic is raised by `slack`, which makes it an upper bound.
    """

    def __init__(self, problem: Problem, dtype: torch.dtype, slack: float) -> None:
        self._problem, self._dtype, self._info = problem, dtype, torch.finfo(dtype)
        self.clipped, self._p = problem.clipped(), self._per_row(problem.p)
        self.size = self._magnitudes(problem.y)
        self.reach = self.size if problem.lower is None else self._magnitudes(self.clipped)
        self._weight = None
        if problem.weight is not None:
            self._weight = moved(problem.weight, problem.y.device, dtype)
        self._raised = 1 + slack
        self.keys = self._keys(self.reach, bounded=not problem.is_plain)

    @functools.cached_property
    def unboxed_keys(self) -> Tensor:
        """The keys if there were no box."""
        return self._keys(self.size, bounded=self._weight is not None)

    def summary(self) -> dict[str, Tensor]:
        """Columns that tell whether a row is finite, is inside, and has valid arguments."""
        problem, costs = self._problem, self.reach**self._p
        if isinstance(self._p, Tensor) or self._p == 0:
            costs = costs.masked_fill_(self.reach == 0, 0)
        costs = costs if self._weight is None else costs * self._weight
        found = {"top": self.size.amax(1), "cost": costs.sum(1)}
        if problem.lower is not None and problem.upper is not None:
            found |= {"lower": problem.lower.amax(1), "upper": problem.upper.amin(1)}
        if problem.weight is not None:
            found |= {"lightest": problem.weight.amin(1), "heaviest": problem.weight.amax(1)}
        return {name: values[:, None] for name, values in found.items()}

    def _keys(self, reach: Tensor, bounded: bool) -> Tensor:
        problem, keys, p, tiny = self._problem, self.size, self._p, self._info.tiny
        raised = self._raised
        if not bounded and problem.group == 1:
            return keys
        weight = None if self._weight is None else self._weight.clamp_max(self._info.max)
        if bounded:
            best = entry_ratio(p)
            ratio = reach.clamp_max(self._affordable(weight, raised)) / keys
            ratio = ratio.clamp_min_(tiny).clamp_max_(best)
            share = threshold(ratio, p) * (raised**2 / threshold(best, p))
            keys = keys * (share ** (1 / (2 - p))).clamp_max_(1)
        if weight is not None:
            keys = keys * weight ** (1 / (p - 2))
        if weight is not None or problem.group > 1:
            keys = (keys * raised + tiny).nan_to_num_(math.inf, math.inf)
        return keys.masked_fill_(reach == 0, 0)

    def _affordable(self, weight: Tensor | None, raised: float) -> Any:
        """The magnitude that a little more than the whole budget would buy."""
        problem, tiny = self._problem, self._info.tiny
        if weight is not None:
            gamma = self._per_row(problem.gamma) * (MEANS * raised)
            return (gamma / weight + tiny).nan_to_num_(math.inf, math.inf) ** (1 / (self._p + tiny))
        gamma, p = problem.column(problem.gamma), problem.column(problem.p)
        most = ((gamma * (MEANS * raised)) ** (1 / p))[:, 0]
        return self._per_row(most if most.min() < most.max() else most[0].item())

    def _magnitudes(self, values: Tensor) -> Tensor:
        values = values.to(self._dtype)
        group = self._problem.group
        return values.abs() if group == 1 else norm(values.unflatten(1, (-1, group)))[..., 0]

    def _per_row(self, values: PerRow) -> PerRow:
        if isinstance(values, Tensor):
            return moved(values[:, None], self._problem.y.device, self._dtype)
        return values if values < self._info.max / 2 else math.inf


def entry_ratio(p: Any) -> Any:
    """The share of its magnitude that an entry keeps at its own threshold."""
    return 2 * (1 - p) / (2 - p)


def threshold(ratio: Any, p: Any) -> Any:
    """The multiplier at which an entry of magnitude 1 is as good at `ratio` as at zero."""
    return (1 - 0.5 * ratio) * ratio ** (1 - p)


def leading_places(keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places of each row's `count` largest keys, in order, and the least of those keys."""
    n = keys.shape[1]
    cut = keys.topk(count).values[:, -1:]
    # Of keys that tie at the cut the first must be taken, which `topk` does not promise.
    turn = torch.arange(n, device=keys.device).expand(keys.shape)
    turn = turn.masked_fill(keys > cut, -1).masked_fill_(keys < cut, n)
    return turn.topk(count, largest=False, sorted=False).indices.sort().values, cut
