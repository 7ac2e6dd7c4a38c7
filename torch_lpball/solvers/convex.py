"""The balls with p >= 1, whose nearest point is the only stationary one."""

import math

import torch
from torch import Tensor

from ..core.records import Solution, solved
from .groups import Groups
from .last_entry import LOG_RANGE, Head
from .limits import ROUNDING
from .magnitudes import Magnitudes
from .newton import find_crossing
from .roots import convex_log_root, convex_steps
from .rounding import norm
from .threshold import magnitudes_at
from .weighted_l1 import weighted_l1


def _exact(z: Tensor, multiplier: Tensor) -> Solution:
    return solved(z, multiplier=multiplier[:, 0])


def l1_start(problem: Magnitudes) -> Solution:
    return _exact(*weighted_l1(problem, problem.weight, problem.gamma))


def smooth_start(problem: Magnitudes) -> Solution:
    """p > 1: Newton's method on the multiplier, in logarithms so that no power overflows."""
    a, reach, weight, p, gamma, unit, *_ = problem
    lowest, highest = p.min().item(), p.max().item()
    if lowest == highest == 2 and not (problem.boxed or problem.weighted):
        top, max_norm = a.amax(1, keepdim=True), gamma.sqrt() * unit
        length = norm(a / top)
        return _exact(a / top / length * max_norm, (top / max_norm * length - 1) / 2)

    useful = (weight > 0) & (reach > 0)
    top = torch.where(useful, a, 0).amax(1, keepdim=True)
    log_a = torch.where(useful, _log_quotient(a, top), 0)
    log_cap = torch.where(useful, _log_quotient(reach, a), 0)
    log_weight = torch.where(useful, weight, 1).log()
    log_rate = log_weight + (p - 2) * log_a
    log_top = _log_quotient(top, unit)
    log_cost = torch.where(useful, log_weight + p * log_a, -math.inf) + p * log_top - gamma.log()
    steps = max(convex_steps(lowest), convex_steps(highest))

    def room(log_multiplier: Tensor) -> tuple[Tensor, Tensor]:
        log_pull = log_multiplier + log_rate
        log_ratio = convex_log_root(p, log_pull, steps)
        log_spent = log_cost + p * log_ratio.minimum(log_cap)
        shrinkage = torch.exp(log_pull + (p - 1) * log_ratio)
        fall = torch.where(log_ratio < log_cap, p * shrinkage / (1 + (p - 2) * shrinkage), 0)
        slope = (log_spent.softmax(1) * fall).sum(1, keepdim=True)
        return -log_spent.logsumexp(1, keepdim=True), slope

    # Below `least` nothing shrinks. At `most`, even `ratio**(p - 1) = 1 / pull` is within budget.
    least = -log_rate.amax(1, keepdim=True) - p.log() - 40
    most = (log_cost - p / (p - 1) * log_rate).logsumexp(1, keepdim=True) * (p - 1) / p
    log_multiplier = find_crossing(room, most, least, most + 1, tolerance=1e-14)

    log_ratio = convex_log_root(p, log_multiplier + log_rate, steps)
    z = torch.where(log_ratio > -700, a * log_ratio.exp(), torch.exp(a.log() + log_ratio))
    multiplier = torch.exp(log_multiplier + (2 - p) * top.log()) / p
    return _exact(z.minimum(reach), multiplier)


def convex_groups_start(problem: Magnitudes) -> Solution:
    """Groups in a box, for p >= 1. Each has a single arc, so they only have to settle."""
    groups = Groups.of(problem)
    head = Head(groups, 0 * groups.top, groups.top)
    budget = 1 - problem.p * 2.0**-49  # The cost magnifies the rounding of a norm p times.
    log_price = head.settle(budget, groups.log_price(groups.top / 2).amax(1, keepdim=True))
    t = head.at(log_price)
    missed = (head.spending(t) - budget).abs() > ROUNDING
    if missed.any():  # Near p = 1, a huge group can cross its range between two multipliers.
        step = 2.0**-48 * log_price.abs().clamp(1, LOG_RANGE)
        under, over = head.at(log_price + step), head.at(log_price - step)
        share = (budget - head.spending(under)) / (head.spending(over) - head.spending(under))
        t = under.lerp(over, share.nan_to_num(0).clamp(0, 1)).where(missed, t)
    log_gamma = problem.gamma.log() + problem.p * problem.unit.log()
    return _exact(
        magnitudes_at(problem, groups, t), (log_price + groups.log_scale - log_gamma).exp()
    )


def _log_quotient(top: Tensor, bottom: Tensor) -> Tensor:
    quotient = (top / bottom).log()
    return torch.where(quotient.abs() < 700, quotient, top.log() - bottom.log())
