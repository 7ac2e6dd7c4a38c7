"""The projected gradient step of the white-box attacks, and its schedule.

On a nonconvex ball, plain projected gradient soon freezes its support: a zero enters only if one
step lifts it over the projection's threshold. Two things keep the support moving. What the
projection drops is carried into the next step, so a steady gradient adds up until it enters. And
the search runs in rounds, each of which starts in a larger ball and is pruned by shrinking it,
which finds values that work together but not alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lpball.attacks._run import Run
from torch_lpball.attacks._slots import Slots

SHRINK = 0.1  # the least share by which a round cuts the budget after a success

_INFLATION = 4.0  # of the budget, at the start of a round
_COOLING = 0.7  # the share of a round in which the budget shrinks
_CARRY = 0.8  # the share of the dropped part that each step keeps
_FIRST_STEP, _LAST_STEP = 0.8, 0.3  # of a round, in full moves
_POLISH_STEP = 0.05  # the last of all
_LEAP = 100.0
_STEEPEST = 100.0  # keeps the steps of values that cannot move finite
_SOFTNESS = 0.2  # of the margin, at the start of a round
_JITTER = 0.2  # the share by which a round's own noise changes each slope at its start


class Phase(NamedTuple):
    """The settings of one step."""

    size: float
    heat: float = 0.0  # falls from 1 to 0 as a round cools
    restart: bool = False
    explore: bool = False  # aim at a class that earlier rounds neglected

    @property
    def inflation(self) -> float:
        return _INFLATION**self.heat


def roundness(p: float) -> float:
    """From 0 up to p = 0.5, where values enter by jumps, to 1 from p = 1, where they slide."""
    return min(max(2 * p - 1, 0), 1)


def rounds(steps: int, fine: float = 0) -> list[Phase]:
    """Split `steps` into rounds. More steps make the rounds both longer and more numerous.

    `fine`, up to 1, shortens the steps, and most of all the last ones of a round.
    """
    count = max(1, round(math.sqrt(steps) / 2.3))
    first, last = _FIRST_STEP / 2**fine, _LAST_STEP / 4**fine
    phases = []
    for number in range(count):
        length = (steps + number) // count
        for step in range(length):
            size = first * (last / first) ** (step / length)
            heat = max(0.0, 1 - (step + 1) / length / _COOLING)
            phases.append(Phase(size, heat, step == 0, number % 3 == 2 and heat > 0.4))
    return phases


def polish(steps: int, p: float) -> list[Phase]:
    """Ever shorter steps, to settle on the decision boundary.

    A count gains nothing from short ones. Its steps are so long that the slopes alone choose.
    """
    first, last = (_LAST_STEP, _POLISH_STEP) if p else (_LEAP, _FIRST_STEP)
    return [Phase(first * (last / first) ** ((step + 1) / steps)) for step in range(steps)]


class Descent:
    """The state of the descent on the active images of a run.

    Attributes:
        room: The changes that it may make.
        carried: The point before its projection.
        budget: The gamma of the next attempt.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.room, self.budget = run, run.room(run.gamma), run.gamma
        self.carried = self._point = torch.zeros_like(self.room.lower)
        self._noise = self.carried
        # Classes to explore, lowest first: by their clean rank, and by how often they were tried.
        self._turn = run.clean.logits.argsort(descending=True).argsort().float()
        self._turn.scatter_(1, run.goal.classes[:, None], math.inf)

    def advance(self, phase: Phase, aim: Tensor | None = None) -> None:
        """Step along the gradient at the latest attempt, towards the class `aim` if given."""
        if phase.restart:
            self._restart()
        else:
            self.carried.lerp_(self._point, 1 - _CARRY)
        if aim is None and phase.explore and not self.run.goal.targeted:
            aim = self._turn.argmin(1)
        slope = self.run.slope(_SOFTNESS * (phase.heat + 0.02), aim)
        if phase.heat:
            slope *= 1 + _JITTER * phase.heat * self._noise[:1]
        self.carried.addcmul_(self._direction(slope), phase.size * self.room.reach)

    def attempt(self) -> None:
        """Project onto the ball of `budget`, and query the model there."""
        self._point = self.room.project(self.carried, self.budget)
        self.run.attempt(Slots.of(self._point), self.budget, gradient=True)

    def affordable(self, rate: float) -> Tensor:
        """A budget worth trying after a success: the wider the win, the further below its cost."""
        verdict, clean = self.run.verdict, self.run.clean.margin
        needed = clean / (clean - verdict.margin)  # if the model were linear
        return verdict.cost * needed.sqrt().nan_to_num(1).clamp(0.5, 1 - rate)

    def _restart(self) -> None:
        self.carried = torch.zeros_like(self.carried)
        noise = 2 * self.run.uniform(*self.carried.shape[1:]) - 1
        self._noise = noise.to(self.carried).expand_as(self.carried)
        rival = self.run.goal.rivals(self.run.verdict.logits).argmax(1, keepdim=True)
        self._turn.scatter_(1, rival, self._turn.gather(1, rival) + self._turn.shape[1])

    def _direction(self, slope: Tensor) -> Tensor:
        """The slope, scaled by the most that moving one value to its bound would gain.

        No scale of the model remains, and values that cannot move have no say in the step. Where
        nothing is to be gained, the round's noise is the direction.
        """
        gain = self.room.gains(slope).amax((1, 2), keepdim=True)
        direction = slope.div_(gain / self.room.reach).clamp_(-_STEEPEST, _STEEPEST)
        steep = (gain > 0) & gain.isfinite()
        if steep.is_cpu and steep.all():  # another device would have to wait for the answer
            return direction
        return direction.where(steep, self._noise)


def descend(run: Run, steps: int, aim: Tensor | None = None) -> None:
    """Rounds that each end in the ball of the run's gamma. `aim` has a row for every image."""
    if not steps or run.solved.all():
        return
    descent, phases = Descent(run), rounds(steps, fine=roundness(run.region.p))
    for step in run.steps(steps):
        descent.advance(phases[step], None if aim is None else aim[run.active])
        inflated = run.gamma * phases[step].inflation
        shrunk = descent.affordable(SHRINK).clamp(run.gamma, inflated)
        descent.budget = shrunk.where(run.verdict.fooled, inflated)
        run.retire(run.solved, descent)
        descent.attempt()
        if run.solved.all():
            break
