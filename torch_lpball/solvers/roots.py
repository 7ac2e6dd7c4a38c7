"""One coordinate: the `ratio = x / a` that solves `ratio + pull * ratio**(p - 1) = 1`.

The pull is `multiplier * p * weight * a**(p - 2)`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Curve(NamedTuple):
    """The landmarks of the upper root, for 0 < p < 1."""

    p: Tensor
    fold_ratio: Tensor  # Where the upper and the lower root meet.
    fold_pull: Tensor
    entry_ratio: Tensor  # Where the upper root is exactly as good as zero.
    entry_pull: Tensor

    @classmethod
    def of(cls, p: Tensor) -> "Curve":
        fold = (1 - p) / (2 - p)
        entry = 2 * fold
        return cls(p, fold, fold ** (1 - p) / (2 - p), entry, p / (2 - p) * entry ** (1 - p))


def upper_root(curve: Curve, pull: Tensor) -> Tensor:
    """The larger root for 0 < p < 1. A pull past the fold counts as the fold."""
    p, fold = curve.p, curve.fold_ratio
    pull = pull.minimum(curve.fold_pull)
    # The root is a smooth function of this depth; the guess has its value and slope at the fold.
    depth = (1 - pull / curve.fold_pull).sqrt()
    tangent = (2 * fold).sqrt() / (2 - p)
    ratio = fold + depth * (tangent + depth * (1 - fold - tangent))
    for _ in range(4):
        shrinkage = pull * ratio ** (p - 1)
        slope = (1 - (1 - p) * shrinkage / ratio).clamp_min(1e-7)
        ratio = (ratio - (ratio + shrinkage - 1) / slope).maximum(fold)
    return ratio.clamp_max(1)


def convex_log_root(p: Tensor, log_pull: Tensor, steps: int) -> Tensor:
    """The logarithm of the only root for p > 1, where the ratio can be too small for a float.

    In logarithms the equation is convex, so Newton's method falls to the root from above.
    """
    log_ratio = (-log_pull / (p - 1)).clamp_max(0)
    for _ in range(steps):
        log_shrinkage = log_pull + (p - 1) * log_ratio
        slope = 1 + (p - 2) * torch.sigmoid(log_shrinkage - log_ratio)
        log_ratio = log_ratio - torch.logaddexp(log_ratio, log_shrinkage) / slope
    return log_ratio


def convex_steps(p: float) -> int:
    """How many steps `convex_log_root` needs."""
    return 1 if p == 2 else 6 + math.ceil(abs(math.log(p - 1)))
