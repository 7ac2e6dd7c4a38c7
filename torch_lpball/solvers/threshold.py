"""The threshold search for 0 < p < 1: which entries lead, and which of them is the last."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.records import Solution, solved
from .entries import Entries
from .last_entry import choose_last, nearest_arcs
from .limits import NEIGHBOURS, ROUNDING
from .magnitudes import Magnitudes
from .roots import Curve
from .rounding import shrink_into_ball


class Lead(NamedTuple):
    """The leading entries of each row, in order of their thresholds."""

    entries: Entries
    last: Tensor  # K - 1: the column of the entry at whose threshold the budget runs out.
    log_threshold: Tensor  # Of that entry.
    log_next: Tensor  # The threshold of the one after it.

    def take(self, rows: Tensor) -> "Lead":
        return Lead(
            self.entries.take(rows), self.last[rows], self.log_threshold[rows], self.log_next[rows]
        )

    def relaxed(self, log_price: Tensor) -> Tensor:
        """The point at which the Lagrangian is least."""
        return self.entries.best_at(log_price, 0 * self.entries.top, self.entries.top)


class Certificate(NamedTuple):
    """A proof that no point of the ball gains more than `extra` over the positions `t`."""

    t: Tensor
    extra: Tensor


def _last_rank(entries: Entries, log_thresholds: Tensor, limit: Tensor) -> Tensor:
    """Bisect for the first rank at whose threshold the entries up to it spend the budget."""
    ranks, entrance = torch.arange(entries.top.shape[1], device="cpu"), entries.entrance()
    low, high = torch.zeros_like(limit), limit
    while (low < high).any():
        middle = (low + high) // 2
        t = entries.best_at(log_thresholds.gather(1, middle), entrance, entries.top)
        enough = entries.cost(t).where(ranks <= middle, 0).sum(1, keepdim=True) >= 1 - ROUNDING
        low, high = torch.where(enough, low, middle + 1).minimum(high), middle.where(enough, high)
    return high


def find_lead(entries: Entries, also: Tensor | None = None) -> Lead:
    """The entries up to a few beyond the last, and any others that the mask `also` names."""
    entrance = entries.entrance()
    log_thresholds, order = entries.log_yield(entrance).sort(descending=True, stable=True)
    # An entry that is kept at a threshold costs at least what it does at its own.
    spent = entries.cost(entrance).gather(1, order).cumsum(1)
    useful = (entrance > 0).sum(1, keepdim=True)
    limit = (spent < 1).sum(1, keepdim=True).minimum(useful - 1).clamp_min(0)
    last = _last_rank(entries.gather(order[:, : int(limit.max()) + 1]), log_thresholds, limit)

    members = torch.arange(order.shape[1], device="cpu") <= last + NEIGHBOURS
    if also is not None:
        members |= also.gather(1, order)
    ranks = (~members).argsort(stable=True)[:, : int(members.sum(1).max())]
    lead = entries.gather(order.gather(1, ranks)).only(members.gather(1, ranks))
    padded = torch.nn.functional.pad(log_thresholds, (0, 1), value=-math.inf)
    return Lead(lead, last, padded.gather(1, last), padded.gather(1, last + 1))


def first_point(lead: Lead) -> Tensor:
    """The entries before the last on their upper roots, and the last wherever it is best."""
    entries = lead.entries
    entrance = entries.entrance()
    # The head is known to fit the budget at the threshold before the last.
    log_price = entries.log_yield(entrance).gather(1, (lead.last - 1).clamp_min(0))
    t = entries.best_at(log_price, entrance, entries.top)
    before = torch.arange(t.shape[1], device="cpu") < lead.last
    return choose_last(entries, nearest_arcs(entries, t)[0] * before, lead.last)


def plain_minimum(problem: Magnitudes) -> Solution:
    """The nearest point of the plain ball, by the theorem. There the largest entries lead."""
    a, order = problem.a.sort(descending=True, stable=True)
    spent = ((Curve.of(problem.p).entry_ratio * a) ** problem.p).cumsum(1)
    width = int((spent < problem.gamma).sum(1).max()) + 1
    largest = problem._replace(a=a, reach=a).map(lambda field: field[:, :width])
    lead = find_lead(Entries.of(largest))
    found = to_solution(largest, lead.entries, first_point(lead))
    return found._replace(x=torch.zeros_like(a).scatter_(1, order[:, :width], found.x))


def log_multiplier(entries: Entries, t: Tensor) -> Tensor:
    """The price that the entries between their ends share; without any, the least at a cap."""
    free = (t > 0) & (t < entries.top)
    shares = entries.slopes(t)[0].where(free, 0)
    prices = entries.log_price(t)
    mean = (prices.where(free, 0) * shares).sum(1, keepdim=True) / shares.sum(1, keepdim=True)
    least = prices.where(t > 0, math.inf).amin(1, keepdim=True)
    return mean.where(mean.isfinite(), least.nan_to_num(posinf=-math.inf))


def dual_certificate(lead: Lead, t: Tensor) -> Certificate:
    """The dual value at the threshold, or at the multiplier of `t` where that is the better."""
    options = []
    for log_price in (lead.log_threshold, log_multiplier(lead.entries, t)):
        log_price = log_price.maximum(lead.log_next)  # So that no later entry would enter.
        relaxed = lead.relaxed(log_price)
        room = 1 + ROUNDING - lead.entries.cost(relaxed).sum(1, keepdim=True)
        options.append(Certificate(relaxed, log_price.exp() * room))
    first, second = options
    tighter = promise(lead.entries, second, t) < promise(lead.entries, first, t)
    return Certificate(second.t.where(tighter, first.t), second.extra.where(tighter, first.extra))


def promise(entries: Entries, certificate: Certificate, t: Tensor) -> Tensor:
    """The most that any point of the ball can gain over `t`."""
    return entries.gain(certificate.t, t).sum(1, keepdim=True) + certificate.extra


def magnitudes_at(problem: Magnitudes, entries: Entries, t: Tensor) -> Tensor:
    """Whole rows of magnitudes, from the positions of some of their entries."""
    z = problem.by_group(torch.zeros_like(problem.a))
    z[torch.arange(len(z), device="cpu")[:, None], entries.place] = entries.magnitudes(t)
    return z.flatten(1).minimum(problem.reach)


def to_solution(
    problem: Magnitudes, entries: Entries, t: Tensor, certificate: Certificate | None = None
) -> Solution:
    """The point `t` in the problem's own units. Without a certificate it is the nearest."""
    z = magnitudes_at(problem, entries, t)
    if problem.group == 1:  # An entry that has the budget to itself gets a round number exactly.
        alone = (z > 0) & ((t > 0).sum(1, keepdim=True) == 1) & (z < problem.reach)
        z = z.where(~alone, (problem.gamma / problem.weight) ** (1 / problem.p)).minimum(
            problem.reach
        )
    z = shrink_into_ball(problem, z)
    multiplier = (log_multiplier(entries, t) + entries.log_scale - problem.gamma.log()).exp()
    if certificate is None:
        return solved(z, multiplier=multiplier[:, 0])
    gains = problem.gain(magnitudes_at(problem, entries, certificate.t), z)
    extra = certificate.extra.sign() * (certificate.extra.abs().log() + entries.log_scale).exp()
    terms = torch.cat([gains, extra], 1)
    gap = terms.sum(1) + 10 * ROUNDING * terms.abs().sum(1)
    return solved(
        z, multiplier=multiplier[:, 0], gap=gap.nan_to_num(math.inf, math.inf).clamp_min(0)
    )
