"""Projection of many entries at the cost of the few that can survive it, on the CPU.

A projection keeps the largest entries, and depends on no others but the first two that it drops.
So a sample suggests a floor, and if two of the entries above the floor are dropped, their
projection is that of the whole. A misleading sample costs time alone.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..core.backend import has_kernels
from ._sparsify import ranked_pair

SCREEN_FROM = 30_000
SAMPLE_STRIDE = 151  # A prime, so that the sample falls on every position of a kernel.

Pair = tuple[np.ndarray, np.ndarray]  # A tensor's weights and remainders, flat.
Projection = Callable[[Tensor, float], Tensor]
"""Projects a vector onto the ball, scaled down to the given share of its budget."""


def can_screen(weights: list[Tensor]) -> bool:
    """Whether `project_screened` can take these weights, and is worth its overhead."""
    total = sum(weight.numel() for weight in weights)
    return total >= SCREEN_FROM and has_kernels() and all(weight.is_cpu for weight in weights)


def project_screened(
    weights: list[Tensor],
    remainders: list[Tensor],
    carry: float,
    projection: Projection,
    survivors: float | None,
) -> None:
    """Project `weights + carry * remainders` as one vector, and update both in place.

    `survivors` is how many entries the projection keeps, where that is known beforehand.
    """
    pairs = [(_flat(w), _flat(r)) for w, r in zip(weights, remainders, strict=True)]
    total = sum(weight.numel() for weight in weights)
    sample = np.concatenate([w[::SAMPLE_STRIDE] + carry * r[::SAMPLE_STRIDE] for w, r in pairs])
    floor, room = _guess_floor(torch.from_numpy(sample), total, projection, survivors)

    try:
        _project_above(pairs, carry, floor, room, projection)
    except BaseException:
        # The weights are cleared halfway through, and Ctrl-C must not leave them so.
        for weight, remainder in pairs:
            weight += remainder
            remainder.fill(0)
        raise
    torch.autograd.graph.increment_version(weights)


def _project_above(
    pairs: list[Pair], carry: float, floor: float, room: int, projection: Projection
) -> None:
    from ._kernels import move

    total = sum(len(weight) for weight, _ in pairs)
    places, values = _find_candidates(pairs, carry, floor, room)
    projected = projection(torch.from_numpy(values), 1).numpy()
    overflowed = len(values) == room < total
    if floor >= 0 and (overflowed or np.count_nonzero(projected == 0) < 2):
        # The whole point is in the remainders by now, hence the carry of 1.
        return _project_above(pairs, 1, -1, total, projection)
    for (weight, remainder), own in zip(pairs, places, strict=True):
        move(own, projected[: len(own)], remainder, weight)
        projected = projected[len(own) :]


def _guess_floor(
    sample: Tensor, total: int, projection: Projection, survivors: float | None
) -> tuple[float, int]:
    """A magnitude somewhat below every survivor's, and ample room for the entries above it."""
    share = len(sample) / total
    kept = projection(sample, share).count_nonzero() if survivors is None else survivors * share
    rank = math.ceil(kept + 4 * math.sqrt(kept)) + 10
    if rank >= len(sample):
        return -1, total
    return ranked_pair(sample[None], rank)[0].item(), min(total, math.ceil(2 * rank / share))


def _find_candidates(
    pairs: list[Pair], carry: float, floor: float, room: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each tensor's places above the floor and all their values, until the room is full."""
    from ._kernels import accumulate

    real = pairs[0][0].dtype.type
    least = np.nextafter(real(floor), real(np.inf)) if floor >= 0 else real(0)
    places, values = np.empty(room, np.uint32), np.empty(room, real)
    each_places, start = [], 0
    for pair in pairs:
        stop = start + accumulate(*pair, real(carry), least, places[start:], values[start:])
        each_places.append(places[start:stop])
        start = stop
    return each_places, values[:start]


def _flat(tensor: Tensor) -> np.ndarray:
    return tensor.view(-1).numpy()
