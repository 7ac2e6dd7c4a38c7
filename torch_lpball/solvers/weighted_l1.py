"""Projection onto a weighted l1 ball: the case p = 1, and the subproblem of IRBP."""

import math

import torch
from torch import Tensor

from .magnitudes import Magnitudes


def _anchor_by_cumsum(ratios: Tensor, weight: Tensor, gamma: Tensor) -> Tensor:
    """The smallest ratio that, taken as the multiplier, spends at most gamma."""
    ordered, order = ratios.sort(descending=True)
    slopes = weight.gather(1, order).square().cumsum(1)
    # Sums of differences, since a difference of sums would lose gamma beside large entries.
    spent = (slopes[:, :-1] * -ordered.diff()).cumsum(1)
    return ordered.gather(1, (spent <= gamma).sum(1, keepdim=True))


def _anchor_by_bisection(ratios: Tensor, reach: Tensor, weight: Tensor, gamma: Tensor) -> Tensor:
    """The same in a box, where an entry has a second breakpoint and sums of slopes would cancel."""
    capped_below = (ratios - reach / weight).nan_to_num(0).clamp_min(0)
    ordered = torch.cat([ratios, capped_below], 1).sort(descending=True).values
    rank = torch.zeros_like(gamma, dtype=torch.long)
    for bit in reversed(range((ordered.shape[1] - 1).bit_length())):
        trial = (rank + (1 << bit)).clamp_max(ordered.shape[1] - 1)
        z = (weight * (ratios - ordered.gather(1, trial))).clamp_min(0).minimum(reach)
        rank = torch.where((weight * z).sum(1, keepdim=True) <= gamma, trial, rank)
    return ordered.gather(1, rank)


def weighted_l1(problem: Magnitudes, weight: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest `0 <= z <= reach` with `sum(weight * z) <= gamma`, and its multiplier.

    A zero weight frees an entry, and an infinite one drops it.
    """
    a, reach, boxed = problem.a, problem.reach, problem.boxed
    useful = (weight > 0) & (weight < math.inf) & (reach > 0)
    first = torch.where(useful, a / weight, -1).argmax(1, keepdim=True)
    scale = torch.where(useful.gather(1, first), weight.gather(1, first), 1)
    scaled, gamma = torch.where(useful, weight / scale, 0).clamp_max(1e300), gamma / scale
    ratios = torch.where(useful, a / scaled, 0)
    if boxed:
        anchor = _anchor_by_bisection(ratios, reach, scaled, gamma)
    else:
        anchor = _anchor_by_cumsum(ratios, scaled, gamma)

    # From the anchor on, the spending is linear. In a box it has more kinks only if an entry
    # dwarfs its cap, so that its two breakpoints round to one.
    z, multiplier = (scaled * (ratios - anchor)).clamp_min(0).minimum(reach), anchor
    for _ in range(3 if boxed else 1):
        capped = (z >= reach) | ((ratios - reach / scaled >= anchor) & (ratios > anchor))
        z = torch.where(capped, reach, z)
        direction = torch.where((ratios >= anchor) & ~capped, scaled, 0)
        length = direction.amax(1, keepdim=True).clamp_min(1e-300)
        direction = direction / length
        slack = (gamma - (scaled * z).sum(1, keepdim=True)).clamp_min(0)
        step = slack / length / direction.square().sum(1, keepdim=True).clamp_min(1)
        z = (z + direction * step.clamp_max(1e308)).minimum(reach)
        multiplier = multiplier - step / length
    return torch.where(weight == 0, reach, z), multiplier.clamp_min(0) / scale
