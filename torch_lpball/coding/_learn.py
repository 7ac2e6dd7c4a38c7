"""`learn_dictionary`: stochastic descent on the atoms, with rough codes for each mini-batch."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_count, check_flag, check_generator, check_p
from ..core.devices import like_input
from ..core.extras import require
from . import _arguments as arguments
from ._arguments import Array, Bound
from ._learner import Learner
from ._rows import places
from ._signals import Signals

_FIRST_RATE, _LAST_RATE = 1.0, 0.007
# Wrong atoms can fit any signal if enough of them are used, and then nothing is learned. So each
# signal is allowed at least this relative residual, however large gamma or small the noise.
_FIRST_SLACK, _LAST_SLACK = 0.5, 0.2
_REDRAW_EVERY, _REDRAW_UNTIL = 5, 0.7


def learn_dictionary(
    signals: Array,
    n_atoms: int,
    p: float,
    gamma: Bound = None,
    *,
    noise: Bound = None,
    mask: Tensor | np.ndarray | None = None,
    positive: bool = False,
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
        signals: Shape `(samples, features)`, real or complex. A memory-mapped array is read a batch
            at a time. The hidden values of a NumPy masked array count as not observed.
        n_atoms: How many atoms to learn.
        p: The ball's exponent.
        gamma: The size of the ball: a number, or one for each signal.
        noise: In place of `gamma`, the 2-norm to allow each residual: a number, or one for each
            signal. Signals shorter than this play no part.
        mask: True where a feature was observed, with the shape of the signals or of one.
        positive: Learn for codes with no negative entry. The atoms may have any signs.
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
    given = Signals(signals, mask)
    if not len(given):
        raise ValueError(f"signals must have at least one row, got shape {tuple(signals.shape)}")
    for name, count in [("n_atoms", n_atoms), ("steps", steps), ("batch_size", batch_size)]:
        check_count(name, count, least=1)
    p, positive = check_p(p), check_flag("positive", positive)
    bound = arguments.checked_bound(p, gamma, noise, len(given))
    if start is not None:
        arguments.check_start(start, (n_atoms, signals.shape[1]))
    arguments.check_field(given.like.dtype, positive, start)
    check_generator(generator)
    generator = torch.Generator().manual_seed(0) if generator is None else generator

    if start is None:
        first = given[next(_batches(len(given), n_atoms, generator))].values
    else:
        first = arguments.on_host(start, "start")
    like = arguments.empty_on(given.like.device, arguments.working_dtype(given.like))
    learner = Learner(first, like, p, positive, generator)
    batches = _batches(len(given), min(batch_size, len(given)), generator)
    with arguments.full_precision(given.like.device):
        for step in _counted(steps, progress):
            rows, done = next(batches), step / steps
            batch, limit = given[rows], bound[rows].double()
            useful = places(batch.lengths[:, 0] > (0 if noise is None else limit))
            if not len(useful):
                continue
            batch, limit = batch.select(useful), limit[useful]
            length, slack = batch.lengths[:, 0], _between(_FIRST_SLACK, _LAST_SLACK, done)
            rate = _between(_FIRST_RATE, _LAST_RATE, done)
            if noise is None:
                learner.learn(batch, torch.full_like(length, slack), limit / length**p, rate)
            else:
                learner.learn(batch, (limit / length).clamp(min=slack), None, rate)
            if step % _REDRAW_EVERY == _REDRAW_EVERY - 1 and done < _REDRAW_UNTIL:
                learner.redraw()
    return like_input(learner.atoms.to(given.like.dtype), signals)


def _batches(samples: int, size: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Row numbers that visit every signal once before any twice, without storing a permutation.

    A stride near the golden section of `samples` spreads each batch evenly over sorted data.
    """
    position = int(torch.randint(samples, (), generator=generator, device=generator.device))
    stride = round(samples * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, samples) != 1:
        stride += 1
    while True:
        yield (position + stride * torch.arange(size, device="cpu")) % samples
        position = (position + stride * size) % samples


def _counted(steps: int, progress: bool) -> Iterable[int]:
    if not progress:
        return range(steps)
    return require("tqdm.auto", "examples").trange(steps, desc="learn_dictionary", unit="batch")


def _between(first: float, last: float, done: float) -> float:
    return first * (last / first) ** done
