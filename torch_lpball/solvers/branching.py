"""The global minimum with weights or a box, by branch and bound, in the plainest way.

A node confines each entry to an interval. The Lagrangian's minimum over those intervals bounds
every point of the node. It is loose only in the entry that would have to take part of a jump, so
that entry's interval is cut in two. The nodes of all rows advance together, a level at a time.
"""

import math

import torch
from torch import Tensor

from .entries import TINY, Entries
from .last_entry import LOG_RANGE, first_least
from .limits import PROVEN, ROUNDING

WORK_LIMIT = 2**17  # For each row: the number of nodes times the number of entries.
_BUDGET = 1 + ROUNDING


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def _relax(entries: Entries, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best multiplier's log, and the Lagrangian's minimisers just above and just below it."""
    log_price, step = torch.full_like(entries.p, LOG_RANGE), LOG_RANGE
    under, over = low, high
    while step > ROUNDING:
        t = entries.best_at(log_price - step, low, high)
        fits = _total(entries.cost(t)) <= _BUDGET
        log_price, step = log_price - step * fits.double(), step / 2
        under, over = t.where(fits, under), over.where(fits, t)
    return log_price, under, over


def _cut_off(entries: Entries, log_price: Tensor, t: Tensor, high: Tensor, hope: Tensor) -> Tensor:
    """Lower the intervals of entries that cannot go far above `t` without losing all `hope`."""
    far = entries.at_cost(entries.cost(t) + 4 * hope / log_price.exp()).clamp(t, high)
    hopeless = entries.regret(log_price, entries.best_at(log_price, far, high), t) > hope
    return far.where(hopeless, high)


def _children(
    entries: Entries, merits: Tensor, low: Tensor, high: Tensor, column: Tensor, cost: Tensor
) -> tuple[Tensor, Tensor]:
    """Cut the entry in `column` near `cost`: the intervals of the lower child, then the upper."""
    one = entries.gather(column)
    least, most = one.cost(low.gather(1, column)), one.cost(high.gather(1, column))
    cut = one.at_cost(cost.clamp(least.lerp(most, 0.1), least.lerp(most, 0.9)))
    # An entry with no less merit in any respect is at least as large in some nearest point.
    own = merits[torch.arange(len(column), device="cpu")[:, None], column]
    better, worse = (merits >= own).all(2), (merits <= own).all(2)
    columns = torch.arange(low.shape[1], device="cpu")
    better, worse = better & (~worse | (columns <= column)), worse & (~better | (columns >= column))
    norm = cut * one.reach * torch.as_tensor(one.stretch(cut)[0], device="cpu").exp()
    alike = entries.at_norm(norm / entries.reach).scatter(1, column, cut)
    floor = alike.where(entries.p > 0, entries.top)  # At p = 0 an entry is kept whole.
    lower_high, upper_low = (
        high.minimum(alike).where(worse, high),
        low.maximum(floor).where(better, low),
    )
    return torch.cat([low, upper_low]), torch.cat([lower_high, high])


def branch_and_bound(entries: Entries, merits: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Improve on `t`. Returns the best point, what another may gain, and if that is nothing.

    `merits` has a last dimension of the numbers that define an entry, each the better if larger.
    """
    best, rows = t.clone(), torch.arange(len(t), device="cpu")
    low, high = torch.zeros_like(t), entries.top
    extra, work = torch.zeros_like(entries.p), torch.zeros_like(rows)
    proven = torch.ones_like(rows, dtype=torch.bool)
    while len(rows):
        part = entries.take(rows)
        room = _BUDGET - _total(part.cost(low))
        high = high.minimum(part.at_cost(part.cost(low) + room)).maximum(low)
        log_price, under, over = _relax(part, low, high)

        # A feasible point: the entries that jump at this multiplier share what is left, in turn.
        price, costs = log_price.exp(), part.cost(under)
        slack, jumps = _BUDGET - _total(costs), (part.cost(over) - costs).clamp_min(0)
        shares = (slack - (jumps.cumsum(1) - jumps)).minimum(jumps).clamp_min(0)
        filled = part.at_cost(costs + shares).clamp(under, over).where(shares < jumps, over)
        filled = filled.where(shares > 0, under)
        least_gain = price * 2 * ROUNDING
        losses = (_total(part.gain(best[rows], filled)) + least_gain).where(room >= 0, math.inf)
        winners = first_least(losses[:, 0], rows, torch.zeros_like(extra[:, 0]))
        best[rows[winners]] = filled[winners]

        hope = (_total(part.gain(under, best[rows])) + price * slack).where(room >= 0, 0)
        loss, gain = _total(part.gain(part.top, best[rows])), _total(part.gain(best[rows], 0.0))
        is_open = (hope > PROVEN * loss.minimum(gain) + 2 * (least_gain + TINY))[:, 0]
        work.index_add_(0, rows, is_open * 2 * low.shape[1])
        goes_on = is_open & (work[rows] <= WORK_LIMIT)
        proven[rows[is_open & ~goes_on]] = False
        extra.scatter_reduce_(0, rows[~goes_on, None], hope[~goes_on], "amax")

        high = _cut_off(part, log_price, under, high, hope)
        column = (price * shares - part.gain(filled, under)).argmax(1, keepdim=True)
        low, high = _children(
            part, merits[rows], low, high, column, (costs + shares).gather(1, column)
        )
        alive = goes_on.repeat(2) & (low <= high).all(1)
        rows, low, high = rows.repeat(2)[alive], low[alive], high[alive]
    return best, extra, proven
