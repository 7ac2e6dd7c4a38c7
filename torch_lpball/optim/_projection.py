"""The balls that the settings describe, and their projection by the core."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.in_place import (
    Ball,
    NotFinite,
    check_finite,
    local,
    measure_rows,
    project_in_place,
    zero_remainder,
)
from ..core.warn import warn
from ._schedule import FIRST_RULE, Schedule
from ._settings import Settings
from ._weights import Weight


class Target(NamedTuple):
    """One ball, or one for each row. Its size is a gamma or, under `sparsity`, a count."""

    weights: list[Weight]
    size: float
    by_row: bool
    counted: bool

    def ball(self, slack: float, floor: float) -> Ball:
        tensors = [weight.tensor for weight in self.weights]
        ball = Ball(tensors, self.loosened(slack), by_row=self.by_row)
        least = round(floor * self.size / len(tensors)) if self.counted and len(tensors) > 1 else 0
        return ball._replace(floors=[min(least, t.numel()) for t in tensors]) if least else ball

    def loosened(self, slack: float) -> float | Tensor:
        """The size `slack` of the way back to where the ramp began."""
        if not slack:
            return self.size
        start = torch.cat([weight.start for weight in self.weights if weight.start is not None])
        if self.counted or not self.by_row:
            start = start.sum()
        return self.size + slack * (start - self.size).clamp(min=0)

    def was_met(self, slack: float) -> bool:
        """Whether a projection with this much slack went all the way."""
        if not slack:
            return True
        excess = torch.as_tensor(self.loosened(slack) - self.size, device="cpu").max().item()
        return excess < 0.5 if self.counted else excess == 0


def targets(weights: list[Weight], settings: Settings) -> list[Target]:
    """The balls over `weights`. No row of a direction may empty, so each has a ball of its own."""
    joined = [w for w in weights if settings.scope == "global" and not w.is_direction]
    groups = [[w] for w in weights if settings.scope != "global" or w.is_direction]
    total, found = _entries(weights), []
    for group in [joined, *groups] if joined else groups:
        first = group[0]
        if settings.gamma is None:
            size: float = max(_count(group, settings), first.shape[0] if first.is_direction else 1)
        else:
            size = settings.gamma * (_entries(group) / total if settings.scope == "global" else 1)
            if first.is_direction and settings.scope != "row":
                size /= first.shape[0]
        counted = settings.gamma is None
        buys_nothing = size < 1 if settings.p == 0 else size == 0
        if first.is_direction and (settings.structured or buys_nothing):
            raise ValueError(
                f"weight normalisation divides by the norms of the rows of {first}, and "
                f"{settings} would empty some; remove the normalisation, or leave it out of params"
            )
        found.append(Target(group, size, first.is_direction or settings.scope == "row", counted))
    return found


def check_targets(weights: list[Weight], settings: Settings) -> None:
    """Refuse what cannot be done, and warn of a sparsity that cannot be reached."""
    for (first, *_), size, _, counted in targets(weights, settings):
        if counted and first.is_direction and size > _count([first], settings):
            warn(
                f"{first} stays short of sparsity={settings.sparsity}, because weight "
                "normalisation needs a nonzero in each of its rows"
            )


def project_step(weights: list[Weight], schedule: Schedule, step: int, paces: list[float]) -> None:
    """Project after step number `step`, taken at these shares of each weight's highest rate."""
    settings, first_rule = schedule.settings, schedule.rule == FIRST_RULE
    pace = dict(zip(weights, paces, strict=True))
    balls, all_targets, last_slack = [], targets(weights, settings), schedule.slack(step - 1)
    for target in all_targets:
        ball = target.ball(schedule.slack(step), schedule.floor(last_slack))
        # Without its remainders, a ball that was met leaves weights that did not move as they are.
        still = step > 1 and not first_rule and not any(map(pace.get, target.weights))
        if settings.carry and not (still and target.was_met(last_slack)):
            ball = ball._replace(
                remainders=[_remainder(weight) for weight in target.weights],
                carries=[schedule.carry(step, pace[weight]) for weight in target.weights],
            )
        balls.append(ball)
    _project(all_targets, balls, schedule.exponent(step), settings, truncate=first_rule)


def project_once(weights: list[Weight], schedule: Schedule) -> None:
    """Project all the way to the target, and remember nothing."""
    settings = schedule.settings
    all_targets = targets(weights, settings)
    balls = [target.ball(0, schedule.floor(0)) for target in all_targets]
    _project(all_targets, balls, settings.p, settings, truncate=False)


def hold_zeros(weights: list[Weight]) -> None:
    with _naming(weights):
        check_finite([weight.tensor for weight in weights])
    for weight in weights:
        local(weight.tensor).masked_fill_(local(weight.held_zeros()), 0)


def measure_starts(weights: list[Weight], settings: Settings) -> None:
    """Note what each row adds to the size of its ball, for the ramp to start from."""
    if not weights:
        return
    p = 0 if settings.gamma is None else settings.p
    measures = measure_rows([weight.tensor for weight in weights], p, settings.structured)
    for weight, (costs, nonzeros) in zip(weights, measures, strict=True):
        if settings.gamma is not None:
            weight.start = costs
        elif settings.structured:
            weight.start = nonzeros.sign() * math.prod(weight.shape[1:])
        else:
            weight.start = nonzeros


def count_nonzeros(tensors: list[Tensor]) -> int:
    """Over all the tensors and all the ranks, with one wait for the device."""
    return sum(int(rows.nonzeros.sum()) for rows in measure_rows(tensors, 0)) if tensors else 0


def _project(
    all_targets: list[Target], balls: list[Ball], p: float, settings: Settings, truncate: bool
) -> None:
    if not balls:
        return
    counted = settings.gamma is None
    with _naming([weight for target in all_targets for weight in target.weights]):
        project_in_place(
            balls, p, counted=counted, structured=settings.structured, truncate=truncate
        )


@contextlib.contextmanager
def _naming(weights: list[Weight]) -> Iterator[None]:
    try:
        yield
    except NotFinite as error:
        raise ValueError(
            f"{weights[error.index]} holds NaN or infinity, so nothing was projected; "
            "lower the learning rate, clip the gradients or check the loss"
        ) from None


def _remainder(weight: Weight) -> Tensor:
    kept = weight.remainder
    weight.remainder = zero_remainder(weight.tensor) if kept is None else weight.beside(kept)
    return weight.remainder


def _entries(weights: list[Weight]) -> int:
    return sum(weight.tensor.numel() for weight in weights)


def _count(weights: list[Weight], settings: Settings) -> int:
    return round(_entries(weights) * (1 - (settings.sparsity or 0)))
