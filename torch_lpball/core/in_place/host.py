"""The host's side: arrays that come and go with few waits, and the call to the pipeline."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..pipeline import solve_rows
from ..records import Problem

Array = NDArray[Any]


def fetch(results: Sequence[Tensor | Array]) -> list[Array]:
    """Each of `results` as an array, after one wait for each device."""
    arrays: list[Any] = [r.numpy() if isinstance(r, Tensor) and r.is_cpu else r for r in results]
    for device in {array.device for array in arrays if isinstance(array, Tensor)}:
        away = [i for i, a in enumerate(arrays) if isinstance(a, Tensor) and a.device == device]
        away.sort(key=lambda i: -arrays[i].itemsize)  # So that each is aligned.
        packed = torch.cat([arrays[i].contiguous().view(-1).view(torch.uint8) for i in away]).cpu()
        for i, part in zip(away, packed.split([arrays[i].nbytes for i in away]), strict=True):
            arrays[i] = part.view(arrays[i].dtype).view(arrays[i].shape).numpy()
    return arrays


def send(values: Tensor | Array, device: torch.device) -> Tensor:
    """`values` on `device`. CUDA copies pageable memory before it returns, and MPS may not."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.ascontiguousarray(values))
    return values.to(device, non_blocking=device.type != "mps")


def numpy_type(dtype: torch.dtype) -> Any:
    return np.float64 if dtype == torch.float64 else np.float32


def solve(rows: Array, p: float, gamma: float | Array) -> Array:
    """Project each of `rows`."""
    budget = torch.from_numpy(gamma) if isinstance(gamma, np.ndarray) else gamma
    return solve_rows(Problem(torch.from_numpy(rows), p, budget)).x.numpy()


def solve_repeated(values: Array, masses: Array, p: float, gamma: float) -> tuple[Array, float]:
    """The projection and multiplier of a row in which each of `values` occurs `masses` times.

    Stretched by the root of its mass, such an entry is an ordinary one with a weight.
    """
    stretch = np.sqrt(masses)
    y = torch.from_numpy(values * stretch)[None]
    weight = None if (masses == 1).all() else torch.from_numpy(stretch ** (2 - p))[None]
    solution = solve_rows(Problem(y, p, gamma, weight))
    return solution.x[0].numpy() / stretch, solution.multiplier.item()
