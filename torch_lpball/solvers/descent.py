"""From the threshold search's point to a local minimum near the nearest, with weights or a box.

The theorem does not hold there: the best point with a given last entry may push another entry to
the end of its arc, and a neighbour may be a better choice. Both are mended by moves between the
last entry and another: one of the two goes to the arc below it or above, and the other is the last.
"""

import math

import torch
from torch import Tensor

from .entries import TINY, Entries
from .last_entry import choose_last, first_least, nearest_arcs, resolution
from .limits import EXCHANGE_GAP, NEIGHBOURS, STATIONARY
from .threshold import Lead, dual_certificate, promise

_MOST_MOVES = 50


def _strain(entries: Entries, t: Tensor) -> tuple[Tensor, Tensor]:
    """Which rows are not stationary, and the columns of the entries most eager to give and take."""
    less, more = t * (1 - STATIONARY / 100), t * (1 + STATIONARY / 100)
    can_take = more < entries.top
    ask, giver = entries.log_price(less).where(t > 0, math.inf).min(1, keepdim=True)
    bid = entries.log_price(more).where(can_take, -math.inf).amax(1, keepdim=True)
    taker = entries.log_price(more.clamp_min(TINY)).where(can_take, -math.inf).argmax(1, True)
    # Budget is left over in vain if what it would buy is large enough for a float.
    slack = 1 - entries.cost(t).sum(1, keepdim=True) - STATIONARY
    unspent = ((entries.at_cost(entries.cost(t) + slack) > more + TINY) & can_take).any(1)
    return (bid > ask + STATIONARY)[:, 0] | unspent, torch.cat([giver, taker], 1)


def _moves(lead: Lead, t: Tensor, last: Tensor, eager: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Every move worth trying: its row, the arcs of the head, and the column of the last entry."""
    entries, count = lead.entries, t.shape[1]
    near = (lead.last + torch.arange(-NEIGHBOURS, NEIGHBOURS + 1, device="cpu")).clamp(0, count - 1)
    movable = torch.zeros_like(t, dtype=torch.bool).scatter(1, torch.cat([near, eager], 1), True)
    movable = (movable & (entries.top > 0)).scatter(1, last, False)
    columns = (~movable).argsort(stable=True)[:, : int(movable.sum(1).max())]
    usable = movable.gather(1, columns)
    rows, first, second = (usable[:, :, None] & usable[:, None]).nonzero().unbind(1)
    one, other = columns[rows, first, None], columns[rows, second, None]

    highs = entries.knots()[..., 1::2]
    above = (highs < t[..., None]).sum(2).clamp_min(1)
    arcs, last = (
        nearest_arcs(entries, t)[0].scatter(1, last, above.gather(1, last))[rows],
        last[rows],
    )
    trade = (arcs.gather(1, one) > 0) & (arcs.gather(1, other) == 0)

    def step(column: Tensor, by: int) -> Tensor:
        return torch.zeros_like(arcs).scatter(1, column, by)

    moves = [  # When it applies, the arcs, and the last entry.
        (one == other, arcs, other),
        (one == other, arcs + step(last, -1), other),
        (one == other, arcs + step(other, -1), last),
        (one == other, arcs + step(other, 1), last),
        (trade, arcs + step(one, -1) + step(other, 1), last),
    ]
    applies, arcs, last = map(torch.cat, zip(*moves, strict=True))
    valid = applies[:, 0] & ((arcs >= 0) & (arcs < highs.shape[2])).all(1)
    return rows.repeat(len(moves))[valid], arcs[valid], last[valid]


def _best_move(lead: Lead, t: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows that a move improves, their new points, and their new last entries."""
    strained, eager = _strain(lead.entries, t)
    rows, arcs, new_last = _moves(lead, t, last, eager)
    entries = lead.entries.take(rows)
    moved = choose_last(entries, arcs, new_last, rival=t[rows])

    # Between points that are about as near, a stationary one wins.
    margin = resolution(lead.entries, t)[:, 0]
    loss = entries.gain(t[rows], moved).sum(1)
    loss += 2 * margin[rows] * (_strain(entries, moved)[0].double() - strained[rows].double())
    winners = first_least(loss, rows, -margin)
    return rows[winners], moved[winners], new_last[winners]


def descend(lead: Lead, t: Tensor) -> tuple[Tensor, Tensor]:
    """A point no farther than `t`, and for which rows it is a local minimum."""
    entries = lead.entries
    arcs, distance = nearest_arcs(entries, t)
    last = distance.argmax(1, keepdim=True).where(distance.any(1, keepdim=True), lead.last)
    t = choose_last(entries, arcs, last, rival=t)

    rows = torch.arange(len(t), device="cpu")
    for _ in range(_MOST_MOVES):
        part, point = lead.take(rows), t[rows]
        gap = promise(part.entries, dual_certificate(part, point), point)[:, 0]
        far = gap > EXCHANGE_GAP * part.entries.gain(point, 0.0).sum(1)
        rows = rows[far | _strain(part.entries, point)[0]]
        if len(rows) == 0:
            break
        improved, moved, new_last = _best_move(lead.take(rows), t[rows], last[rows])
        rows = rows[improved]
        t[rows], last[rows] = moved, new_last
    return t, ~_strain(entries, t)[0]
