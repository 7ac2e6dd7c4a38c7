"""The search that picks each code's atoms.

Plain projected gradient keeps the atoms that it starts with: for p < 1, an entry at zero comes back
only if a single step lifts it over the projection's threshold. The search differs in three ways.

- It steps with a damped pseudo-inverse in place of the transpose, which whitens the atoms.
- It carries over part of what the last projection dropped, as Douglas-Rachford splitting does, so
  a steady pull on an entry adds up until the entry comes in.
- It starts near p = 1, where there are few local minima, and lowers p to the target.

Signals are of unit length, so the constants need no scale.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ._frame import Frame
from ._rows import inner, norm

_FIRST_P = 0.9
_STEP = 1.6
_CARRY = 0.6  # The dropped part grows without bound unless _STEP * _CARRY <= 1.
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e2
_FIRST_THRESHOLD, _LAST_THRESHOLD = 0.2, 0.005
_FEW_FEATURES = 100  # With more, entries are smaller, and the last threshold falls with them.


def search_ball(frame: Frame, signals: Tensor, gamma: Tensor, steps: int) -> Tensor:
    """The best-fitting codes in the ball that the search meets."""
    walk = _Walk(frame, signals)
    best, least_misfit = walk.codes, walk.misfit(walk.codes)
    for _, stage in _stages(frame, steps):
        # As in Levenberg-Marquardt: whitening suits a close fit, the plain gradient a poor one.
        point, _ = walk.step(walk.misfit(walk.codes) + _LEAST_DAMPING)
        codes = frame.project(point, gamma)
        misfit = walk.misfit(codes)
        best = torch.where(misfit < least_misfit, codes, best)
        least_misfit = torch.minimum(misfit, least_misfit)
        if stage.p != frame.p:  # Gamma is for the target p; here, take the ball through `codes`.
            codes = stage.project(point, stage.cost(codes.abs()))
        walk.settle(point, codes)
    return best


def search_noise(frame: Frame, signals: Tensor, noise: Tensor, steps: int) -> Tensor:
    """Codes of low cost whose residuals are near `noise`, which is a column."""
    walk = _Walk(frame, signals)
    off_span = signals - walk.targets
    allowed = (noise.square() - inner(off_span, off_span)).clamp(min=1e-24).sqrt()
    damping = torch.ones_like(noise)
    last = _LAST_THRESHOLD * (_FEW_FEATURES / frame.linear.features).clamp(max=1).sqrt()
    by_chance = 0.8 * frame.chance_match * noise
    for progress, stage in _stages(frame, steps):
        point, left = walk.step(damping)
        # Seek the damping at which a full step leaves the allowed residual.
        damping = (damping * allowed / left).clamp(_LEAST_DAMPING, _MOST_DAMPING)
        # The ball is sized to hold what stands above a falling threshold: large entries come first.
        threshold = _FIRST_THRESHOLD * (last / _FIRST_THRESHOLD) ** progress
        walk.settle(point, stage.project(point, stage.cost_above(point, threshold + by_chance)))
    return walk.codes


def _stages(frame: Frame, steps: int) -> Iterator[tuple[float, Frame]]:
    """For each step, the fraction of the search that it completes and the frame with its p."""
    for step in range(1, steps + 1):
        progress = step / steps
        yield progress, frame.with_exponent(frame.p + max(_FIRST_P - frame.p, 0) * (1 - progress))


class _Walk:
    """The search's state."""

    def __init__(self, frame: Frame, signals: Tensor) -> None:
        self.linear = linear = frame.linear
        self.targets = linear.reachable(signals)
        self.codes = self.reflected = linear.like.new_zeros(len(signals), linear.like.shape[1])

    def misfit(self, codes: Tensor) -> Tensor:
        return norm(self.targets - self.linear.forward(codes))

    def step(self, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The point to project next, and the residual that a full step would leave."""
        move, left = self.linear.whiten(self.targets - self.linear.forward(self.reflected), damping)
        return self.codes.add(move, alpha=_STEP), left

    def settle(self, point: Tensor, projected: Tensor) -> None:
        self.codes = projected
        self.reflected = projected.add(projected - point, alpha=_CARRY)
