"""The jobs of `_support.py` by gradient steps alone, for where its closed forms do not serve.

An operator has no Gram matrix to factor, and the cost of a complex code does not lie below its
tangent. Bounds are columns beside the signals.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._descent import Outlook, Rule, descend
from ._frame import Frame
from ._rows import divisor, inner, norm, take

# Atoms enter once their pull is this many times that on any atom in use, so that they answer what
# the support cannot explain. All that come near the strongest enter together.
_OUTWEIGHS, _NEAR_STRONGEST = 3.0, 0.6
# Steps enough for a sparse code. One that needs more is dense and ill-conditioned, and is let off.
_PATIENCE = 100
_STALLED = 1e-5  # A step this small beside the residual: least squares has been reached.
_SETTLED = 1e-2  # A step this small beside the noise: the pull of the cost has been balanced.
_NEWTON_STEPS = 4


def least_squares(frame: Frame, signals: Tensor, codes: Tensor, max_iter: int) -> Tensor:
    """The best fit that uses only the codes' nonzero entries."""
    rule = _Fitting(frame, torch.zeros_like(norm(signals)), grows=False)
    return descend(frame.linear, signals, codes, rule, max_iter)[0]


def grow_until_fit(
    frame: Frame, signals: Tensor, codes: Tensor, noise: Tensor, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Head for least squares, adding atoms, until the residual is within `noise` or stalls."""
    return descend(frame.linear, signals, codes, _Fitting(frame, noise, grows=True), max_iter)


def cheapen(
    frame: Frame, signals: Tensor, codes: Tensor, noise: Tensor, *, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Lower the cost of codes that fit within `noise`, and keep them fitting."""
    return descend(frame.linear, signals, codes, _Cheapening(frame, noise, tol), max_iter)


@dataclass
class _Fitting(Rule):
    frame: Frame
    noise: Tensor
    grows: bool

    def trial(self, now: Outlook) -> Tensor:
        used = now.code != 0
        if self.grows:
            outside = self.frame.allowed(now.downhill).abs().masked_fill(used, 0)
            strongest = outside.amax(dim=1, keepdim=True)
            inside = now.downhill.abs().masked_fill(~used, 0).amax(dim=1, keepdim=True)
            needed = norm(now.residual) > take(self.noise, now.rows)
            ease = min(1, (_PATIENCE / (now.age + 1)) ** 2)
            needed &= strongest > ease * _OUTWEIGHS * inside
            used |= needed & (outside > ease * _NEAR_STRONGEST * strongest)
        return self.frame.allowed((now.ahead + now.step * now.downhill) * used)

    def is_done(self, now: Outlook, distance: Tensor, misfit: Tensor) -> Tensor:
        return (misfit <= take(self.noise, now.rows)) | (distance <= _STALLED * misfit)


@dataclass
class _Cheapening(Rule):
    """The moving balls method: each step stays in a Euclidean ball whose every point fits.

    In that ball, soft thresholding by the cost's slopes finds the code with the lowest tangent.
    """

    frame: Frame
    noise: Tensor
    tol: float

    def trial(self, now: Outlook) -> Tensor:
        slopes = self._slopes(now.code.abs())
        stride = now.step * now.downhill * (slopes > 0)
        point = (now.ahead + stride) * (slopes > 0)
        slack = take(self.noise, now.rows).square() - inner(now.residual, now.residual)
        wanted = self.frame.allowed(point)
        room = now.step * slack + inner(stride, stride) - inner(point - wanted, point - wanted)
        sizes = wanted.abs()
        return wanted * (1 - _cuts(sizes, slopes, room) / divisor(sizes))

    def is_better(self, now: Outlook, trial: Tensor, gain: Tensor, misfit: Tensor) -> Tensor:
        # The slopes at the code tell a saving that is lost in the rounding of two costs.
        sizes = now.code.abs()
        rounding = 1 + 4 * torch.finfo(sizes.dtype).eps
        fits = (misfit <= rounding * take(self.noise, now.rows)) | (gain > 0)
        return fits & (inner(self._slopes(sizes), sizes - trial.abs()) > 0)

    def is_done(self, now: Outlook, distance: Tensor, misfit: Tensor) -> Tensor:
        length, eps = norm(now.code), torch.finfo(distance.dtype).eps
        small = self.tol * length
        if now.age < _PATIENCE:  # Under a small noise, every step is within `tol`.
            small = torch.minimum(small, _SETTLED * take(self.noise, now.rows))
        return distance <= torch.maximum(small, eps * length)

    def _slopes(self, sizes: Tensor) -> Tensor:
        """The cost's slopes, up to a factor. Zero stands for infinity: the entry stays out."""
        if self.frame.p == 1:
            return self.frame.terms(torch.ones_like(sizes))
        return self.frame.terms(sizes) / sizes.clamp(min=torch.finfo(sizes.dtype).eps ** 2)


def _cuts(sizes: Tensor, slopes: Tensor, room: Tensor) -> Tensor:
    """`min(sizes, multiplier * slopes)`, for a multiplier at which its squares add up to `room`.

    The sum is concave in the multiplier's square, so Newton's method from zero never overshoots.
    """
    cuts, multiplier = torch.zeros_like(sizes), torch.zeros_like(room)
    for _ in range(_NEWTON_STEPS):
        steepness = norm(slopes * (cuts < sizes))
        missing = (room - inner(cuts, cuts)).clamp(min=0).sqrt()
        multiplier = torch.hypot(multiplier, missing / divisor(steepness))
        cuts = torch.minimum(sizes, multiplier * slopes)
    return cuts
