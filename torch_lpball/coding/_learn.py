"""`learn_dictionary`: stochastic descent on the atoms, with rough codes for each mini-batch."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..core.checks import check_count
from ..core.extras import require
from . import _arguments as arguments
from ._arguments import Array
from ._frame import Frame, lengths

_FIRST_RATE, _LAST_RATE = 1.0, 0.007
# Wrong atoms can fit any signal if enough of them are used, and then nothing is learned. So each
# signal is allowed at least this relative residual, however large gamma or small the noise.
_FIRST_SLACK, _LAST_SLACK = 0.4, 0.15
_CODING_STEPS = 10
_DAMPING = 2.0
# Like a ridge penalty on the codes, this draws atoms to where the signals' energy lies.
_SHRINKAGE = 0.93
_USAGE_RATE = 0.05
_REDRAW_EVERY, _REDRAW_UNTIL, _REDRAW_BELOW = 5, 0.7, 0.12


def learn_dictionary(
    signals: Array,
    n_atoms: int,
    p: float,
    gamma: float | Tensor | np.ndarray | None = None,
    *,
    noise: float | Tensor | np.ndarray | None = None,
    start: Tensor | np.ndarray | None = None,
    steps: int = 200,
    batch_size: int = 256,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Array:
    """Learn unit atoms in which the signals have sparse codes.

    Each step codes a mini-batch in the lp ball and moves the atoms to lower its residual. Atoms
    that are hardly used, or that repeat another, are redrawn from the worst-fitted signals. Time
    and memory depend on `steps` and `batch_size`; the other signals are only checked for NaN.

    Args:
        signals: Shape `(samples, features)`. A memory-mapped array is read a batch at a time.
        n_atoms: How many atoms to learn.
        p: The ball's exponent.
        gamma: The size of the ball: a number, or one for each signal.
        noise: In place of `gamma`, the 2-norm to allow each residual: a number, or one for each
            signal. Signals shorter than this play no part.
        start: Atoms to go on from, of shape `(n_atoms, features)`. By default, random signals.
        steps: The number of mini-batches.
        batch_size: The number of signals in each.
        generator: The source of all randomness. Without one, the result is the same every time.
        progress: Show a progress bar, which needs tqdm.

    Returns:
        Atoms of shape `(n_atoms, features)`, of the same kind, dtype and device as `signals`.

    Examples:
        >>> signals = torch.tensor([[3.0, 4.0], [-6.0, -8.0], [1.5, 2.0]])
        >>> learn_dictionary(signals, n_atoms=1, p=0.5, noise=0.1, steps=20).abs()
        tensor([[0.6000, 0.8000]])
    """
    arguments.check_matrix("signals", signals, "(samples, features)")
    if not len(signals):
        raise ValueError(f"signals must have at least one row, got shape {tuple(signals.shape)}")
    for name, count in [("n_atoms", n_atoms), ("steps", steps), ("batch_size", batch_size)]:
        check_count(name, count, least=1)
    p = arguments.checked_number("p", p)
    bound = arguments.checked_bound(p, gamma, noise, len(signals))
    if start is not None:
        arguments.check_start(start, (n_atoms, signals.shape[1]))
    if generator is None:
        generator = torch.Generator().manual_seed(0)
    elif not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, got {generator!r}: "
            "pass torch.Generator().manual_seed(seed)"
        )

    like = arguments.as_tensor(signals[:0])
    if start is None:
        start = _take(signals, next(_batches(len(signals), n_atoms, generator)))
    learner = _Learner(arguments.as_tensor(start).to(like.device), like, generator)
    batches = _batches(len(signals), min(batch_size, len(signals)), generator)
    with torch.autocast(like.device.type, enabled=False):
        for step in _counted(steps, progress):
            rows, done = next(batches), step / steps
            batch, limit = _take(signals, rows), bound[rows].to(like.device)[:, None]
            length = lengths(batch)
            units = (batch / length).to(learner.atoms)
            slack = _between(_FIRST_SLACK, _LAST_SLACK, done)
            if noise is None:
                allowed, size = torch.full_like(length, slack), limit / length**p
            else:
                allowed, size = (limit / length).clamp(min=slack), torch.full_like(length, math.inf)
            useful = units.any(dim=1) & (allowed[:, 0] < 1)
            if not useful.any():
                continue
            units, length = units[useful], length[useful]
            codes = _rough_codes(
                Frame.of(learner.atoms, p), units, size[useful, 0], allowed[useful]
            )
            # Weighing by length, not its square, keeps a few long signals from ruling a batch.
            learner.update(units, codes, length, _between(_FIRST_RATE, _LAST_RATE, done))
            if step % _REDRAW_EVERY == _REDRAW_EVERY - 1 and done < _REDRAW_UNTIL:
                learner.redraw()
    atoms = learner.atoms.to(like.dtype)
    return atoms if isinstance(signals, Tensor) else atoms.numpy()


def _rough_codes(frame: Frame, signals: Tensor, gamma: Tensor, noise: Tensor) -> Tensor:
    """A few steps of ADMM towards codes in the ball that leave alone what looks like `noise`.

    The search of `sparse_code` finds better codes, but cut this short it leaves residuals that
    point the atoms the wrong way. Heavy damping settles at once.
    """
    atoms = frame.atoms
    inverse = _damped_inverse(atoms)
    threshold = (frame.chance_match / _DAMPING * noise).to(signals)
    codes = reflected = signals.new_zeros(len(signals), len(atoms))
    for _ in range(_CODING_STEPS):
        point = torch.addmm(codes, signals - reflected @ atoms, inverse)
        codes = frame.project(point, torch.minimum(gamma, frame.cost_above(point, threshold)))
        reflected = 2 * codes - point
    return codes


def _damped_inverse(matrix: Tensor) -> Tensor:
    """The pseudo-inverse with damping, through the smaller of the two Gram matrices."""
    if len(matrix) < matrix.shape[1]:
        return _damped_inverse(matrix.T).T
    gram = matrix.T @ matrix
    gram.diagonal().add_(_DAMPING)
    return torch.linalg.solve(gram, matrix.T)


class _Learner:
    """The atoms, how much each has been used of late, and what the last batch left unexplained."""

    def __init__(self, start: Tensor, like: Tensor, generator: torch.Generator) -> None:
        self.generator = generator
        self.atoms = self._distinct_units(start).to(arguments.working_dtype(like))
        self.usage = start.new_zeros(len(start), 1, dtype=torch.float64)
        self.updates = 0
        self.unexplained = self.atoms[:0]

    def update(self, signals: Tensor, codes: Tensor, weights: Tensor, rate: float) -> None:
        """Move each atom the fraction `rate` of the way to where it would fit the batch best."""
        atoms, codes = self.atoms.double(), codes.double()
        fit = codes @ atoms
        self.unexplained = weights.sqrt() * (signals - fit)
        weighted = weights * codes
        pull = weighted.T @ (signals - _SHRINKAGE * fit)
        pull -= (pull * atoms).sum(dim=1, keepdim=True) * atoms

        self.updates += 1
        usage = (weighted * codes).sum(dim=0)[:, None]
        self.usage = self.usage.lerp(usage, max(_USAGE_RATE, 1 / self.updates))
        # A bound on the batch's curvature, so that atoms used together do not overshoot.
        curvature = weighted.abs().T @ codes.abs().sum(dim=1, keepdim=True)
        inertia = torch.maximum(self.usage / rate, curvature)
        self.atoms = normalize(atoms + pull / inertia.masked_fill(inertia == 0, 1)).to(self.atoms)

    def redraw(self) -> None:
        """Replace the least useful atoms by what the worst-fitted signals left unexplained."""
        usage = self.usage[:, 0]
        rank = usage.argsort(stable=True).argsort()
        overlap = ((self.atoms @ self.atoms.T) * (rank[:, None] < rank)).square().amax(dim=1)
        worth = usage * (1 - overlap)  # What an atom adds to the busier ones.
        spare = int((worth <= _REDRAW_BELOW * worth.median().clamp(min=0)).sum())
        count = min(spare, len(self.unexplained), math.ceil(len(worth) / 10))
        redrawn = worth.topk(count, largest=False).indices
        worst = self.unexplained.norm(dim=1).topk(count).indices
        self.atoms[redrawn] = self._distinct_units(self.unexplained[worst]).to(self.atoms)
        self.usage[redrawn] = usage.mean() / 2  # Time to find a use before it is judged.

    def _distinct_units(self, vectors: Tensor) -> Tensor:
        """Unit vectors, jittered so that equal ones can part and zero ones have a direction."""
        jitter = torch.randn(vectors.shape, generator=self.generator, device=self.generator.device)
        return normalize(vectors / lengths(vectors) + 0.01 * normalize(jitter).to(vectors.device))


def _batches(samples: int, size: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Row numbers that visit every signal once before any twice, without storing a permutation.

    A stride near the golden section of `samples` spreads each batch evenly over sorted data.
    """
    position = int(torch.randint(samples, (), generator=generator, device=generator.device))
    stride = round(samples * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, samples) != 1:
        stride += 1
    while True:
        yield (position + stride * torch.arange(size)) % samples
        position = (position + stride * size) % samples


def _take(signals: Tensor | np.ndarray, rows: Tensor) -> Tensor:
    return arguments.as_tensor(
        signals[rows] if isinstance(signals, Tensor) else signals[rows.numpy()]
    )


def _counted(steps: int, progress: bool) -> Iterable[int]:
    if not progress:
        return range(steps)
    return require("tqdm.auto", "examples").trange(steps, desc="learn_dictionary", unit="batch")


def _between(first: float, last: float, done: float) -> float:
    return first * (last / first) ** done
