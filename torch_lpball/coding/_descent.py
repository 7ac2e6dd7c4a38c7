"""Accelerated gradient descent on the squared residual, under a rule that says where it may go."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._frame import Frame
from ._linear import Linear
from ._rows import inner, norm, places, take

_STEP_GROWTH = 1.1
_LONGEST_STEP = 1e4


class Outlook(NamedTuple):
    """Where the rows that are still moving stand, at the start of a step."""

    age: int  # The steps taken so far.
    rows: Tensor  # Their numbers in the batch, on the host.
    code: Tensor  # The best so far.
    ahead: Tensor  # Where momentum carries it.
    residual: Tensor  # At `ahead`.
    downhill: Tensor  # The residual's correlation with each atom.
    step: Tensor


class Rule(ABC):
    """What makes a descent one of projection, of least squares, or of lowering the cost."""

    @abstractmethod
    def trial(self, now: Outlook) -> Tensor:
        """The code to try next."""

    def is_better(self, now: Outlook, trial: Tensor, gain: Tensor, misfit: Tensor) -> Tensor:
        """Whether to take `trial`, which lowers the squared residual by `gain`, to `misfit**2`."""
        return gain > 0

    @abstractmethod
    def is_done(self, now: Outlook, distance: Tensor, misfit: Tensor) -> Tensor:
        """Whether to stop with a residual of `misfit`, after a trial `distance` from `ahead`."""


def descend(
    linear: Linear, signals: Tensor, code: Tensor, rule: Rule, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Codes that are no worse than `code`, and, on the host, which of them the rule stopped.

    Each row has its own momentum and step. A move for the worse is undone, and the momentum starts
    again. The step follows the curvature that the row meets, which on a few atoms is far below
    that of the whole map.
    """
    codes, rows = code.clone(), torch.arange(len(code), device="cpu")
    stopped = torch.ones_like(rows, dtype=torch.bool)
    left = signals - linear.forward(code)
    step, streak = code.real.new_ones(len(code), 1), code.real.new_zeros(len(code), 1)
    move, effect = torch.zeros_like(code), torch.zeros_like(left)
    for age in range(max_iter):
        momentum = streak / (streak + 3)
        ahead, carried = code + momentum * move, momentum * effect
        residual = left - carried
        now = Outlook(age, rows, code, ahead, residual, linear.adjoint(residual), step)
        trial = rule.trial(now)
        move, distance = trial - code, norm(trial - ahead)
        # Taken from the move itself, the gain is not lost in the rounding of two residuals.
        effect = linear.forward(move)
        after = left - effect
        better = rule.is_better(now, trial, inner(effect, left + after), norm(after))
        too_long = step * norm(effect - carried).square() > distance.square()
        step = torch.where(too_long | (~better & (streak == 0)), step / 2, step * _STEP_GROWTH)
        step, streak = step.clamp(max=_LONGEST_STEP), (streak + 1) * better
        code, left = torch.where(better, trial, code), torch.where(better, after, left)

        moving = places(~rule.is_done(now, distance, norm(left)))
        if len(moving) < len(rows):
            codes[rows.to(codes.device)] = code
            if not len(moving):
                return codes, stopped
            linear = linear.select(moving)
            rows, code, left, move, effect, step, streak = (
                take(state, moving) for state in (rows, code, left, move, effect, step, streak)
            )
    codes[rows.to(codes.device)], stopped[rows] = code, False
    return codes, stopped


@dataclass
class InBall(Rule):
    """Projected gradient, down to a stationary point. `gamma` is on the host."""

    frame: Frame
    gamma: Tensor
    tol: float

    def trial(self, now: Outlook) -> Tensor:
        return self.frame.project(now.ahead + now.step * now.downhill, self.gamma[now.rows])

    def is_done(self, now: Outlook, distance: Tensor, misfit: Tensor) -> Tensor:
        return distance <= self.tol * norm(now.code)
