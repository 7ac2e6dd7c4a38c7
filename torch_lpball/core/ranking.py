"""The order in which entries would enter a row's support, found with a few large operations."""

import math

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
        self._size = self._magnitudes(problem.y)
        self._reach = self._size if problem.lower is None else self._magnitudes(self.clipped)
        self._weight = None
        if problem.weight is not None:
            self._weight = moved(problem.weight, problem.y.device, dtype)
        self.keys = self._keys(1 + slack).nan_to_num(math.inf, math.inf)

    def summary(self) -> dict[str, Tensor]:
        """Columns that tell whether a row is finite, is inside, and has valid arguments."""
        problem, costs = self._problem, (self._reach**self._p).masked_fill(self._reach == 0, 0)
        costs = costs if self._weight is None else costs * self._weight
        found = {"top": self._size.amax(1), "cost": costs.sum(1)}
        if problem.lower is not None and problem.upper is not None:
            found |= {"lower": problem.lower.amax(1), "upper": problem.upper.amin(1)}
        if problem.weight is not None:
            found |= {"lightest": problem.weight.amin(1), "heaviest": problem.weight.amax(1)}
        return {name: values[:, None] for name, values in found.items()}

    def _keys(self, raised: float) -> Tensor:
        problem, size, p, tiny = self._problem, self._size, self._p, self._info.tiny
        if problem.is_plain and problem.group == 1:
            return size
        keys = size
        if not problem.is_plain:
            gamma = self._per_row(problem.gamma) * (MEANS * raised)
            weight = size.new_ones(()) if self._weight is None else self._weight
            weight = weight.clamp_max(self._info.max)
            affordable = (gamma / weight + tiny) ** (1 / (p + tiny))
            # An entry's threshold is `(size - z / 2) * z**(1 - p) / weight`, at its best `z`.
            best = 2 * (1 - p) / (2 - p)
            ratio = (self._reach.fmin(affordable) / size).clamp_min(tiny)
            loss = (2 - ratio) * ratio ** (1 - p) * (raised**2 / ((2 - best) * best ** (1 - p)))
            keys = torch.where(ratio < best, size * loss ** (1 / (2 - p)) + tiny, size)
            if self._weight is not None:
                keys = keys * weight ** (1 / (p - 2))
        if self._weight is not None or problem.group > 1:
            keys = keys * raised + tiny
        return keys.masked_fill(self._reach == 0, 0)

    def _magnitudes(self, values: Tensor) -> Tensor:
        values = values.to(self._dtype)
        group = self._problem.group
        return values.abs() if group == 1 else norm(values.unflatten(1, (-1, group)))[..., 0]

    def _per_row(self, values: PerRow) -> PerRow:
        if isinstance(values, Tensor):
            return moved(values[:, None], self._problem.y.device, self._dtype)
        return values if values < self._info.max / 2 else math.inf


def leading_places(keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places of each row's `count` largest keys, in order, and the least of those keys."""
    n = keys.shape[1]
    cut = keys.topk(count).values[:, -1:]
    # Of keys that tie at the cut the first must be taken, which `topk` does not promise.
    place = torch.arange(n, device=keys.device)
    turn = torch.where(keys == cut, place, torch.where(keys > cut, -1, n))
    return turn.topk(count, largest=False, sorted=False).indices.sort().values, cut
