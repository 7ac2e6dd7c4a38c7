"""p = 0: the ball counts the entries that are not zero."""

import math

import torch
from torch import Tensor

from ..core.records import Solution, solved
from .limits import INSIDE, OVERSPEND
from .magnitudes import Magnitudes


def _largest(values: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """A mask of each row's `count` largest values, first of equals first, and the next value."""
    next_value = values.topk(int(count.max()) + 1).values.gather(1, count)
    above, tied = values > next_value, values == next_value
    return above | (tied & (tied.cumsum(1) <= count - above.sum(1, keepdim=True))), next_value


def _knapsack(gain: Tensor, weight: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
    """A mask of entries taken greedily by gain for each unit of weight, and the first left out."""
    worth, order = torch.where(weight > 0, gain / weight, math.inf).sort(
        descending=True, stable=True
    )
    weight, gamma = weight.gather(1, order), gamma * (1 + OVERSPEND)
    kept = (weight.cumsum(1) <= gamma) & (worth > 0)
    price = torch.where(kept, 0, worth).amax(1, keepdim=True)
    while True:  # Lighter entries may still fit.
        slack = gamma - (weight * kept).sum(1, keepdim=True)
        fits = ~kept & (worth > 0) & (weight <= slack)
        if not fits.any():
            return kept.scatter(1, order, kept), price
        kept = kept | (fits & ((weight * fits).cumsum(1) <= slack))


def counting_start(problem: Magnitudes, boxed: bool, weighted: bool) -> Solution:
    """Keep the entries that bring the point nearest. Exact unless there are weights."""
    a, reach, weight, _, gamma, _ = problem
    top = a.amax(1, keepdim=True)
    gap = torch.zeros_like(top)
    if boxed or weighted:
        gain = reach / top * (a / top - reach / top / 2)
        gain = torch.where(reach > 0, gain.clamp_min(1e-300), 0)
    if weighted:
        kept, price = _knapsack(gain, weight, gamma)
        dual = (gain - price * weight).clamp_min(0).sum(1, keepdim=True) + price * gamma
        gap, price = (dual - (gain * kept).sum(1, keepdim=True)).clamp_min(0), price * top * top
    else:
        count = (gamma * (1 + INSIDE)).floor().long()
        kept, price = _largest(gain if boxed else a, count)
        price = price * top * top if boxed else price * price / 2
    return solved(reach * kept, multiplier=price[:, 0], gap=(gap * top * top)[:, 0])
