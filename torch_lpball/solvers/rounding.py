"""Arithmetic that keeps a result in the ball, whatever its dtype and magnitude."""

import torch
from torch import Tensor

from ..core.devices import widest_float
from ..core.tracing import constant
from .limits import OVERSPEND
from .magnitudes import Magnitudes


def norm(values: Tensor) -> Tensor:
    """The 2-norm along the last dimension, kept as a column, without overflow or underflow."""
    top = values.detach().abs().amax(-1, keepdim=True)
    scale = torch.where(top > 0, top, 1)
    squares = (values / scale).square().sum(-1, keepdim=True)
    return torch.where(top == 0, 1, squares).sqrt() * top


def round_towards_zero(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to `dtype` so that no magnitude grows. Derivatives pass as through a plain cast."""
    if values.dtype == dtype:
        return values
    if not values.is_floating_point():
        values = values.to(widest_float(values.device))
    if torch.promote_types(values.dtype, dtype) == dtype:
        return values.to(dtype)
    # By arithmetic, not by casting there and back: a compiler may drop that pair of casts.
    info = torch.finfo(dtype)
    values = values.to(torch.promote_types(values.dtype, torch.float32)).clamp(-info.max, info.max)
    fixed = constant(values)
    size = fixed.abs().clamp_min(info.tiny)
    last_place = size / (2 * size.frexp().mantissa) * info.eps
    excess = fixed - (fixed / last_place).trunc() * last_place
    return torch.where(excess == 0, values, values - excess).to(dtype)


def shrink_into_ball(problem: Magnitudes, z: Tensor) -> Tensor:
    """The feasibility guard: scale down the rows that rounding or an early stop left outside."""
    spent = problem.cost(z).sum(1, keepdim=True)
    over = spent > problem.gamma * (1 + OVERSPEND)
    if not over.any():
        return z
    scale = (problem.gamma / spent) ** (1 / problem.p) * (1 - 2**-51)
    shrunk = z * scale
    # A subnormal product may have been rounded up by a large share of its size.
    subnormal = shrunk < torch.finfo(z.dtype).tiny
    shrunk = torch.where(subnormal, shrunk.nextafter(torch.zeros_like(z)), shrunk)
    return torch.where(over & (problem.weight > 0), shrunk, z)
