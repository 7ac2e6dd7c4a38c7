"""The proximal map of `lam * |x|**p`, entry by entry, on any device."""

import math

import torch
from torch import Tensor

from ..core.tracing import constant
from .roots import Curve, convex_log_root, convex_steps, upper_root

_MOST_STEPS = convex_steps(1 + 2**-52)


def _ratio(a: Tensor, p: Tensor, lam: Tensor, known_p: float | None) -> Tensor:
    """The minimiser as a share of `a > 0`. Where zero is just as good, it is zero."""
    log_pull = lam.log() + p.log() + (p - 2) * a.log()
    ratio = torch.where(p == 0, a / 2 * a > lam, (a - lam).clamp_min(0) / a)
    if known_p is None or 0 < known_p < 1:
        curve, pull = Curve.of(p), log_pull.exp()
        root = torch.where(pull < curve.entry_pull, upper_root(curve, pull), 0)
        ratio = torch.where((p > 0) & (p < 1), root, ratio)
    if known_p is None or known_p > 1:
        steps = _MOST_STEPS if known_p is None else convex_steps(known_p)
        ratio = torch.where(p > 1, convex_log_root(p, log_pull, steps).exp(), ratio)
    return torch.where(lam == 0, 1, torch.where(lam == math.inf, 0, ratio))


def proximal_map(y: Tensor, p: Tensor, lam: Tensor, known_p: float | None) -> Tensor:
    """`known_p` is `p` where that is one number, which spares the cases that do not occur."""
    regular = y.isfinite() & (y != 0)
    safe = torch.where(regular, y, 1)
    a = safe.abs()
    root = constant(a * _ratio(a.detach(), p.detach(), lam.detach(), known_p))
    kept = regular & (root > 0)

    # Newton's steps from the root do not move it, but carry its first and second derivatives.
    z, kept_lam = torch.where(kept, root, 1), torch.where(kept, lam, 0)
    for _ in range(2):
        shrinkage = kept_lam * p * z ** (p - 1)
        step = (z + shrinkage - a) / (1 + (p - 1) * shrinkage / z)
        z = z - (step - constant(step)).nan_to_num(0)
    slope_at_zero = torch.where(p == 2, 1 / (1 + 2 * lam), ((p > 2) | (lam == 0)).to(a.dtype))
    irregular = torch.where(y == 0, torch.where(y == 0, y, 0) * slope_at_zero, y)
    return torch.where(regular, torch.where(kept, z * safe.sgn(), 0), irregular)
