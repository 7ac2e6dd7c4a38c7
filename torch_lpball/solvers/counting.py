"""p = 0: the ball counts the entries, or the groups, that are not zero."""

import math

import torch
from torch import Tensor

from ..core.records import Solution, solved
from .entries import TINY
from .limits import INSIDE, OVERSPEND
from .magnitudes import Magnitudes

_GREEDY_ROUNDS = 6


def _gains(problem: Magnitudes) -> tuple[Tensor, Tensor]:
    """What keeping each entry or group gains, and the log of the unit, which is the row's own."""
    top, reach = problem.a.amax(1, keepdim=True), problem.reach.amax(1, keepdim=True)
    gains = problem.reach / reach * (problem.a / top - problem.reach / top / 2)
    gains = torch.where(problem.reach > 0, gains.clamp_min(TINY), 0)
    return problem.by_group(gains).sum(2), top.log() + reach.log()


def _largest(values: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """A mask of each row's `count` largest values, first of equals first, and the next value."""
    next_value = values.topk(int(count.max()) + 1).values.gather(1, count)
    above, tied = values > next_value, values == next_value
    return above | (tied & (tied.cumsum(1) <= count - above.sum(1, keepdim=True))), next_value


def _fill(kept: Tensor, weight: Tensor, budget: Tensor) -> Tensor:
    """Add entries in their order until none fits. One with an infinite weight never does."""
    for round_ in range(_GREEDY_ROUNDS + 1):
        slack = budget - weight.where(kept, 0).sum(1, keepdim=True)
        fitting = weight.where(~kept & (weight <= slack), math.inf)
        if fitting.isinf().all():
            break
        if round_ < _GREEDY_ROUNDS:
            kept = kept | (fitting.isfinite() & (fitting.nan_to_num(posinf=0).cumsum(1) <= slack))
        else:  # A round may add only one. Taking the lightest first leaves none that fits.
            fitting, order = fitting.sort(stable=True)
            kept = kept | kept.scatter(1, order, fitting.cumsum(1) <= slack)
    return kept


def _knapsack(problem: Magnitudes, gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A mask of entries taken greedily, the gain for each unit of budget left out, and the gap."""
    weight = problem.weight[:, :: problem.group] / problem.gamma
    budget = 1 + OVERSPEND / 2
    usable = (gains > 0) & (weight <= budget)
    gains = gains.where(usable & (weight > 0), 0)
    yields, order = (gains / weight).nan_to_num(0).sort(descending=True, stable=True)
    gains, weight = gains.gather(1, order), weight.where(usable, math.inf).gather(1, order)
    price = yields.where(weight.cumsum(1) > budget, 0).amax(1, keepdim=True)

    # Greed alone can miss the one entry that matters, or do worse than ignoring the box.
    seeds = [torch.zeros_like(usable), torch.zeros_like(usable)]
    seeds[1].scatter_(1, gains.argmax(1, keepdim=True), True)
    if problem.boxed:
        unboxed = problem.unboxed()
        seeds.append(_knapsack(unboxed, _gains(unboxed)[0])[0].gather(1, order))
    kept, *rivals = (_fill(seed & weight.isfinite(), weight, problem.p + budget) for seed in seeds)
    for rival in rivals:
        lead = (gains * (rival.double() - kept.double())).sum(1, keepdim=True)
        kept = rival.where(lead > 0, kept)

    # The dual value, less the gain: each term is an entry's regret at that price.
    profits = (gains - price * weight).where(weight.isfinite(), 0)
    slack = 1 + OVERSPEND - weight.where(kept, 0).sum(1, keepdim=True)
    gap = profits.where(~kept, -profits).clamp_min(0).sum(1, keepdim=True) + price * slack
    return kept.scatter(1, order, kept), price, gap


def counting_start(problem: Magnitudes) -> Solution:
    """Keep the entries that bring the point nearest. Exact unless there are weights."""
    count, gap = (problem.gamma * (1 + INSIDE)).floor().long(), torch.zeros_like(problem.gamma)
    if not (problem.boxed or problem.weighted):  # Magnitudes rank them without any rounding.
        kept, size = _largest(problem.a, count)
        return solved(problem.a * kept, multiplier=(size * size / 2)[:, 0])
    gains, log_unit = _gains(problem)
    if problem.weighted:
        kept, price, gap = _knapsack(problem, gains)
        price = price / problem.gamma
    else:
        kept, price = _largest(gains, count)
    price, gap = ((value.log() + log_unit).exp()[:, 0] for value in (price, gap))
    z = problem.reach * kept.repeat_interleave(problem.group, 1)
    return solved(z, multiplier=price, gap=gap)
