"""What a survivor keeps, for 0 <= p <= 1, in terms of the magnitude at the threshold.

A global minimiser of the Lagrangian is the nearest point of the ball whose gamma is its own cost.
The threshold at which the first unwanted entry drops therefore gives the projection with a wanted
number of nonzeros, and gamma is never searched for.
"""

import numpy as np
import torch
from torch import Tensor

from ..backend import on_kernels
from .host import Array


def least_share(p: float) -> float:
    """The share of its magnitude that an entry at the threshold keeps."""
    return 2 * (1 - p) / (2 - p)


def threshold_at(multiplier: float, p: float) -> float:
    """The magnitude that is exactly as well kept as dropped."""
    least = least_share(p)
    return (multiplier / (1 - least / 2) / least ** (1 - p)) ** (1 / (2 - p))


def just_below(magnitudes: Array) -> Array:
    """A threshold that drops `magnitudes`. Were it equal, a tied survivor would vanish at p = 1."""
    return magnitudes * (1 - 4 * np.finfo(magnitudes.dtype).eps)


def kept_share(magnitudes: Tensor, threshold: Tensor | float, p: float) -> Tensor:
    """The larger root of `share + pull * share**(p - 1) = 1`, for magnitudes from the threshold up.

    Unlike `prox`, it keeps an entry that lies exactly at the threshold, and needs no float64:
    survivors are far from where the roots meet.
    """
    least = least_share(p)
    loss = (threshold / magnitudes).clamp_(max=1).pow_(2 - p)
    share = torch.rsub(loss, 1, alpha=1 - least)  # Exact at both ends, and for p = 0 and p = 1.
    if 0 < p < 1:
        pull, one = loss.mul_((1 - least) * least ** (1 - p)), share.new_ones(())
        for _ in range(5 if share.dtype == torch.float64 else 3):
            shrinkage = share.clamp_(min=least).pow(p - 1).mul_(pull)
            slope = torch.addcdiv(one, shrinkage, share, value=p - 1)
            share.addcdiv_(shrinkage.add_(share).sub_(1), slope, value=-1)
    return share


def shrunk(magnitudes: Array, threshold: float, p: float) -> Array:
    """What positive float64 magnitudes on the host become."""
    return magnitudes * kept_share(torch.from_numpy(magnitudes), threshold, p).numpy()


def spending(magnitudes: Array, masses: Array, threshold: float, p: float) -> float:
    """What they then cost, each counted `masses` times, for p > 0."""
    spent = on_kernels("in_place.spending", magnitudes, masses, threshold, p)
    return (masses * shrunk(magnitudes, threshold, p) ** p).sum() if spent is None else spent
