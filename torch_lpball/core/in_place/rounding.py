"""From the working dtype to the one that a tensor is stored in.

Rounding towards zero keeps a point in the ball, but costs half a unit in the last place at every
step. In half precision that outweighs training, so entries go to the nearest number wherever the
ball allows it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...solvers.rounding import round_towards_zero

_UNITS = 2.0**32  # Costs are added as integers, which is exact and the same in any order.
_DOUBT = 1e-3  # Far more than the relative error of a cost's change, on any device.
_MOST_P = 8  # Beyond it, the integers could overflow.


class Rounding(NamedTuple):
    """No line's `sum(|x|**p)` grows. With `truncate`, no magnitude does."""

    p: float
    truncate: bool

    def __call__(self, lines: Tensor, dtype: torch.dtype) -> Tensor:
        if lines.dtype == dtype:
            return lines
        if dtype == torch.float32:
            return round_towards_zero(lines, dtype)
        info = torch.finfo(dtype)
        magnitudes = lines.abs().clamp_(max=info.max)
        if self.truncate or self.p > _MOST_P:
            rounded = _neighbours(magnitudes, dtype)[1]
        elif self.p == 0:  # Only the support counts, so no survivor may underflow.
            rounded = magnitudes.maximum(magnitudes.sign() * (info.tiny * info.eps)).to(dtype)
        elif lines.is_cpu:
            rounded = _on_nonzeros(magnitudes, self.p, dtype)
        else:
            rounded = _within_cost(magnitudes, self.p, dtype)
        return rounded.copysign_(lines)


def _neighbours(magnitudes: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The nearest number of a 16-bit dtype, and the nearest that is no larger."""
    nearest = magnitudes.to(dtype)
    below = nearest.view(torch.int16).add(nearest > magnitudes, alpha=-1)
    return nearest, below.view(dtype)


def _within_cost(magnitudes: Tensor, p: float, dtype: torch.dtype) -> Tensor:
    """Round down, then spend what that saved on rounding up, first where it changes the least."""
    nearest, below = _neighbours(magnitudes, dtype)
    growth = (torch.stack([nearest, below]) - magnitudes).div_(magnitudes).nan_to_num_(0)
    costs = (magnitudes / magnitudes.amax(1, keepdim=True)).pow_(p)
    order = growth[0].argsort(dim=1, stable=True)
    change = growth.log1p_().mul_(p).expm1_().mul_(costs).nan_to_num_(0).mul_(_UNITS / p)
    up, down = change.add_(change.abs(), alpha=_DOUBT).clamp_(min=-_UNITS).ceil_().long()
    spent = (up - down).gather(1, order).cumsum(1) + down.sum(1, keepdim=True)
    affordable = spent <= 0
    return torch.where(affordable.scatter(1, order, affordable), nearest, below)


def _on_nonzeros(magnitudes: Tensor, p: float, dtype: torch.dtype) -> Tensor:
    """`_within_cost` without sorting the zeros, which is worth it where counting needs no wait."""
    kept = magnitudes != 0
    counts = kept.sum(1, keepdim=True)
    filled = torch.arange(max(int(counts.max()), 1), device="cpu") < counts
    packed = magnitudes.new_zeros(filled.shape).masked_scatter_(filled, magnitudes[kept])
    rounded = _within_cost(packed, p, dtype)[filled]
    return rounded.new_zeros(kept.shape).masked_scatter_(kept, rounded)
