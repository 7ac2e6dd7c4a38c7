"""p < 1 with weights or a box, where the threshold search alone does not give the nearest point."""

import torch
from torch import Tensor

from ..core.records import Solution
from .branching import branch_and_bound
from .descent import descend
from .entries import Entries
from .groups import entries_of
from .magnitudes import Magnitudes
from .threshold import (
    Certificate,
    dual_certificate,
    find_lead,
    first_point,
    plain_minimum,
    to_solution,
)

_ROWS_AT_ONCE = 256  # In the branch and bound, whose memory grows with its nodes.


def local_minimum(problem: Magnitudes) -> Solution:
    """Descend from the threshold search's point, or from the clipped one where that is nearer."""
    entries = entries_of(problem)
    clipped = torch.zeros_like(entries.top)
    if problem.boxed and problem.group == 1:
        unboxed = (local_minimum if problem.weighted else plain_minimum)(problem.unboxed())
        clipped = entries.position(problem.by_group(unboxed.x))
    lead = find_lead(entries, also=clipped > 0)
    t, clipped = first_point(lead), clipped.gather(1, lead.entries.place)
    t = clipped.where(lead.entries.gain(clipped, t).sum(1, keepdim=True) > 0, t)
    t, converged = descend(lead, t)
    t = _equals_in_order(_merits(problem, lead.entries), t)
    solution = to_solution(problem, lead.entries, t, dual_certificate(lead, t))
    return solution._replace(converged=converged)


def global_minimum(problem: Magnitudes, start: Solution) -> Solution:
    """The nearest point, or where `converged` is false the best that the work allowed to find."""
    entries = entries_of(problem)
    t, merits = entries.position(problem.by_group(start.x)), _merits(problem, entries)
    extra, proven = torch.zeros_like(problem.p), torch.zeros_like(start.converged)
    for rows in torch.arange(len(t), device="cpu").split(_ROWS_AT_ONCE):
        t[rows], extra[rows], proven[rows] = branch_and_bound(
            entries.take(rows), merits[rows], t[rows]
        )
    certificate, counts = Certificate(t, extra), not problem.p.any()
    if not counts:  # The distance is known to full precision, but the point only to its root.
        lead = find_lead(entries, also=t > 0)
        places = lead.entries.place
        t = torch.zeros_like(t).scatter(1, places, descend(lead, t.gather(1, places))[0])
    solution = to_solution(problem, entries, _equals_in_order(merits, t), certificate)
    multiplier = start.multiplier if counts else solution.multiplier
    return solution._replace(multiplier=multiplier, converged=proven)


def _merits(problem: Magnitudes, entries: Entries) -> Tensor:
    """The numbers that define each entry, each the better if larger, along a last dimension."""
    rows = torch.arange(len(problem.a), device="cpu")[:, None]
    fields = problem.a, problem.reach, -problem.weight
    merits = [problem.by_group(field)[rows, entries.place] for field in fields]
    return torch.cat([*merits, (entries.top > 0)[..., None]], 2)


def _equals_in_order(merits: Tensor, t: Tensor) -> Tensor:
    """Deal out the positions of equal entries again, the highest to the first."""

    def by_merits(order: Tensor) -> Tensor:
        for merit in merits.unbind(2):
            order = order.gather(1, merit.gather(1, order).argsort(stable=True))
        return order

    by_place = by_merits(torch.arange(t.shape[1], device="cpu").expand_as(t))
    return t.scatter(1, by_place, t.gather(1, by_merits(t.argsort(descending=True))))
