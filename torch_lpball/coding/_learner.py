"""The atoms while they are being learned."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..core.devices import moved, to_host
from ._frame import Frame
from ._linear import Matrix
from ._rows import beside, divisor, inner, lengths, norm
from ._signals import Batch

_CODING_STEPS = 10
_DAMPING = 2.0
_JUMP = 1.5  # Shrinking entries from this many thresholds up is about what the projection does.
# Like a ridge penalty on the codes, this draws atoms to where the signals' energy lies.
_SHRINKAGE = 0.96
_USAGE_RATE = 0.05
_REDRAW_BELOW = 0.12


class Learner:
    """The atoms, how much each has been used of late, and what the last batch left unexplained."""

    def __init__(
        self, start: Tensor, like: Tensor, p: float, positive: bool, generator: torch.Generator
    ) -> None:
        """`like` has the dtype and the device to work in. `start` is on the host."""
        self.like, self.p, self.positive, self.generator = like, p, positive, generator
        self.atoms = self._distinct_units(start)
        self.usage = torch.zeros(len(start), 1, dtype=torch.float64, device="cpu")
        self.updates = 0
        self.unexplained = self.atoms[:0]

    def learn(self, batch: Batch, noise: Tensor, gamma: Tensor | None, rate: float) -> None:
        """Move each atom the fraction `rate` of the way to where it would fit the batch best.

        `noise` and `gamma` are for the signals at unit length.
        """
        signals = moved(batch.units(), self.like.device, self.like.dtype)
        frame = Frame(Matrix(self.atoms).masked(batch.observed), self.p, self.positive)
        codes = self._rough_codes(frame, signals, beside(noise[:, None], signals), gamma)
        # Weighing by length, not its square, keeps a few long signals from ruling a batch.
        longest = float(batch.lengths.max())
        weights, fit = beside(batch.lengths / longest, signals), frame.linear.forward(codes)
        self.unexplained = weights.sqrt() * (signals - fit)
        pull = (weights * codes).mH @ (signals - _SHRINKAGE * fit)
        pull -= inner(self.atoms, pull) * self.atoms

        self.updates += 1
        sizes = codes.abs()
        weighted = weights * (frame.linear.features / signals.shape[1]) * sizes
        usage = longest * to_host((weighted * sizes).sum(dim=0)[:, None]).double()
        self.usage = self.usage.lerp(usage, max(_USAGE_RATE, 1 / self.updates))
        # A bound on the batch's curvature, so that atoms used together do not overshoot.
        curvature = weighted.T @ sizes.sum(dim=1, keepdim=True)
        inertia = torch.maximum(beside(self.usage / (rate * longest), curvature), curvature)
        atoms = self.atoms + pull / divisor(inertia)
        self.atoms = atoms / norm(atoms)

    def redraw(self) -> None:
        """Replace the least useful atoms by what the worst-fitted signals left unexplained."""
        usage = self.usage[:, 0]
        rank = usage.argsort(stable=True).argsort().to(self.like.device)
        cosines = self.atoms @ self.atoms.mH
        # For positive codes, an atom does not stand in for its opposite.
        cosines = cosines.clamp(min=0) if self.positive else cosines.abs()
        overlap = to_host((cosines * (rank[:, None] < rank)).square().amax(dim=1))
        worth = usage * (1 - overlap)  # What an atom adds to the busier ones.
        spare = int((worth <= _REDRAW_BELOW * worth.median().clamp(min=0)).sum())
        count = min(spare, len(self.unexplained), math.ceil(len(worth) / 10))
        redrawn = worth.topk(count, largest=False).indices
        worst = self.unexplained[norm(self.unexplained)[:, 0].topk(count).indices]
        self.atoms[redrawn.to(self.like.device)] = self._distinct_units(to_host(worst))
        self.usage[redrawn] = usage.mean() / 2  # Time to find a use before it is judged.

    def _rough_codes(
        self, frame: Frame, signals: Tensor, noise: Tensor, gamma: Tensor | None
    ) -> Tensor:
        """A few steps of ADMM towards codes in the ball that leave alone what looks like `noise`.

        The codes of `sparse_code` are better, but their residuals point the atoms the wrong way
        more often. Heavy damping settles at once.
        """
        inverse, threshold = _damped_inverse(self.atoms), frame.chance_match / _DAMPING * noise
        codes = reflected = signals.new_zeros(len(signals), len(self.atoms))
        for step in range(1, _CODING_STEPS + 1):
            point = torch.addmm(codes, signals - frame.linear.forward(reflected), inverse)
            if gamma is None and step < _CODING_STEPS:
                codes = _shrink(frame.allowed(point), _JUMP * threshold, self.p)
            else:
                size = to_host(frame.cost_above(point, threshold))
                codes = frame.project(point, size if gamma is None else torch.minimum(gamma, size))
            reflected = torch.lerp(point, codes, 2.0)
        return codes

    def _distinct_units(self, vectors: Tensor) -> Tensor:
        """Unit vectors, jittered so that equal ones can part and zero ones have a direction."""
        jitter = torch.randn(vectors.shape, generator=self.generator, device=self.generator.device)
        units = vectors / divisor(lengths(vectors)) + 0.01 * normalize(to_host(jitter))
        return moved(normalize(units), self.like.device, self.like.dtype)


def _shrink(point: Tensor, threshold: Tensor, p: float) -> Tensor:
    """Chartrand's p-shrinkage: near the projection onto a ball of free size, and far cheaper."""
    share = (threshold / point.abs()).clamp_(max=1).log_().mul_(2 - p).exp_()
    return torch.addcmul(point, point, share, value=-1)


def _damped_inverse(matrix: Tensor) -> Tensor:
    """The pseudo-inverse with damping, through the smaller of the two Gram matrices."""
    if len(matrix) < matrix.shape[1]:
        return _damped_inverse(matrix.mH).mH
    gram = matrix.mH @ matrix
    gram.diagonal().add_(_DAMPING)
    return torch.linalg.solve(gram, matrix.mH)
