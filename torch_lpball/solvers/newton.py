"""Newton's method on many equations at once, made safe by a bracket."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_MAX_STEPS = 120


def find_crossing(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    least: Tensor,
    most: Tensor,
    tolerance: float = 1e-15,
) -> Tensor:
    """Where `function`, which gives a value and a slope, crosses zero upwards in `[least, most]`.

    An equation without a crossing ends on the limit that it runs into.
    """
    x = start
    low, high = torch.full_like(x, -math.inf), torch.full_like(x, math.inf)
    done = torch.zeros_like(x, dtype=torch.bool)
    earlier = latest = high  # The sizes of the last two values.
    for _ in range(_MAX_STEPS):
        value, slope = function(x)
        low, high = torch.where(value < 0, x, low), torch.where(value < 0, high, x)
        usable = (slope > 0) & (slope < math.inf)
        trial = torch.where(usable, x - value / slope, -value * math.inf).clamp(least, most)
        slow, earlier, latest = value.abs() > earlier / 2, latest, value.abs()
        noise = slow & (latest < 20 * tolerance)
        done = done | ~(latest > tolerance) | noise | (trial == x)

        unsafe = (high - low < math.inf) & (~((low < trial) & (trial < high)) | slow)
        trial = torch.where(unsafe, 0.5 * (low + high), trial)
        done = done | (trial == low) | (trial == high)
        if done.all():
            break
        x = torch.where(done, x, trial)
    return x
