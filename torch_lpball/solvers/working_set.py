"""The state of IRBP, laid out so that an iteration can skip the entries that stay at zero."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .magnitudes import Magnitudes

_FIRST_WIDTH = 32


class Live(NamedTuple):
    """The leading columns of the unfinished rows, and what matters about the other columns."""

    problem: Magnitudes
    z: Tensor
    log_eps: Tensor
    idle_cost: Tensor  # What the other columns' eps take from the budget.
    idle_ratio: Tensor  # They stay at zero as long as the multiplier is at least this.


class WorkingSet:
    """All of a row's eps shrink together, so its zero entries would enter in a fixed order.

    Sorted once by that order, only the first `width` columns need to be iterated on. The result
    is the same as if all were.
    """

    def __init__(self, problem: Magnitudes, z: Tensor, log_eps: Tensor) -> None:
        a, reach, weight, p = problem.a, problem.reach, problem.weight, problem.p
        log_ratio = torch.where(reach > 0, (a / (weight * p)).log() + (1 - p) * log_eps, -math.inf)
        log_ratio, self._order = torch.where(z > 0, math.inf, log_ratio).sort(descending=True)
        a, reach, weight, self._z, self._log_eps = (
            field.gather(1, self._order) for field in (a, reach, weight, z, log_eps)
        )
        self._problem = problem._replace(a=a, reach=reach, weight=weight)
        eps_cost = weight * torch.exp(p * self._log_eps)
        self._idle_cost = torch.nn.functional.pad(eps_cost.flip(1).cumsum(1).flip(1), (0, 1))
        self._idle_log_ratio = torch.nn.functional.pad(log_ratio, (0, 1), value=-math.inf)
        self._log_shrink = torch.zeros_like(p)
        # An eps this small costs nothing, and a smaller one could make its l1 weight overflow,
        # which would bar its entry even with budget to spare.
        least_log_eps = (-400 / (1 - p)).minimum(-50 / p)
        self._least_log_shrink = (least_log_eps - log_eps.amax(1, keepdim=True)).clamp_max(0)
        self._width = min(int((log_ratio == math.inf).sum(1).max()) + _FIRST_WIDTH, a.shape[1])

    def live(self, rows: Tensor) -> Live:
        width, log_shrink = self._width, self._log_shrink[rows]
        problem = self._problem.map(lambda field: field[rows, :width])
        return Live(
            problem,
            self._z[rows, :width],
            self._log_eps[rows, :width] + log_shrink,
            self._idle_cost[rows, width, None] * torch.exp(problem.p * log_shrink),
            torch.exp(self._idle_log_ratio[rows, width, None] + (1 - problem.p) * log_shrink),
        )

    def widen(self) -> None:
        self._width = min(2 * self._width, self._z.shape[1])

    def advance(self, rows: Tensor, z: Tensor, log_theta: Tensor) -> None:
        self._z[rows, : self._width] = z
        shrunk = self._log_shrink[rows] + log_theta
        self._log_shrink[rows] = shrunk.maximum(self._least_log_shrink[rows])

    def iterate(self) -> Tensor:
        """The current point, in the original order."""
        return torch.empty_like(self._z).scatter_(1, self._order, self._z)
