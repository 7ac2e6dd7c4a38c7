"""The threshold search for 0 < p <= 1: fill the pool, find the last group, and go on from there."""

import math
from typing import NamedTuple

import numpy as np

from ...solvers.limits import EXCHANGE_GAP, NEIGHBOURS, OVERSPEND, ROUNDING
from ..floats import Array, add_exactly, round_down
from ..jit import kernel
from ..l0 import find_cut
from ..lanes import from_bits, to_bits
from ..row import Row
from .admit import admit, sort_falling
from .curve import ARC, BEST, PLACE, THRESHOLD, WHOLE, Pool, best_arc, knot, spot_at, table_columns
from .descent import SUPPORT_FIELDS, SUPPORTS, exchange, put_equals_in_order, relieve
from .head import HEAD_FIELDS, Sweep, gather_head, sweep
from .last import Best, choose_last
from .rank import clipped, write_zeros

_FIRST_POOL = 16


class Space(NamedTuple):
    """Arrays to work in. Only the pages that a row needs are ever touched."""

    table: Array
    order: Array
    columns: Array
    keys: Array  # Two rows.
    scratch: Array  # For a group's pieces, and later for the supports.
    pieces_order: Array


class Found(NamedTuple):
    """The point in the table's `BEST` column, for `width` leading groups; 0 declines the row."""

    width: int
    best: Best
    dual: float  # No point of the ball has a smaller loss.


def new_space(groups: int, group: int) -> Space:
    return Space(
        table=np.empty((groups, table_columns(group))),
        order=np.empty(groups, np.int64),
        columns=np.empty((HEAD_FIELDS + 2 * group, groups | 8)),  # No power of two, for the cache.
        keys=np.empty((2, groups)),
        scratch=np.empty((max(SUPPORTS, group), SUPPORT_FIELDS)),
        pieces_order=np.empty(group, np.int64),
    )


@kernel
def _leading(pool: Pool, kept: int, width: int, price: float) -> Sweep:
    """Total `width` groups, with the first `kept` on their best arcs and the others at zero."""
    for rank in range(width):
        i = pool.order[rank]
        pool.table[i, ARC] = best_arc(pool, i, price) if rank < kept else 0
    return sweep(pool, gather_head(pool, width, -1), price)


@kernel
def _spent_at(pool: Pool, rank: int) -> float:
    """What the groups up to `rank` spend at its threshold."""
    return _leading(pool, rank + 1, rank + 1, pool.table[pool.order[rank], THRESHOLD]).spent


@kernel
def _last_rank(pool: Pool, low: int, below: float, high: int, above: float) -> int:
    """The first rank after `low` that spends the budget, or else `high`, by false position."""
    step = 0
    while high - low > 1 and above >= 1 - ROUNDING:
        share, step = (1 - below) / (above - below) if step % 4 < 3 else 0.5, step + 1
        rank = min(max(low + int(share * (high - low) + 0.5), low + 1), high - 1)
        spent = _spent_at(pool, rank)
        if spent >= 1 - ROUNDING:
            high, above = rank, spent
        else:
            low, below = rank, spent
    return high


@kernel
def admit_down_to(pool: Pool, row: Row, space: Space, count: int, cut: float) -> int:
    """Add the groups whose key exceeds `cut`, and clear it. The new count, or 0 to decline."""
    keys = space.keys[0]
    for place in range(len(keys)):
        if keys[place] > cut:
            if not admit(pool, count, row, place, space.scratch, space.pieces_order):
                return 0
            count, keys[place] = count + 1, 0.0
    sort_falling(pool.order, count, pool.table, THRESHOLD)
    return count


@kernel
def fill_pool(pool: Pool, row: Row, space: Space) -> tuple[int, int]:
    """Admit groups until the last and its neighbours are known. Their count, and its rank."""
    count, more, low, below = 0, _FIRST_POOL, -1, 0.0
    while True:
        cut, ties = find_cut(space.keys[0], more)
        cut = from_bits(max(to_bits(cut) - (ties > 0), 0))
        count = admit_down_to(pool, row, space, count, cut)
        if count == 0:
            return 0, 0
        high = count - 1
        while cut > 0 and high >= 0 and pool.table[pool.order[high], THRESHOLD] <= cut:
            high -= 1  # A group outside the pool could come before this one.
        high -= NEIGHBOURS if cut > 0 else 0
        if high > low:
            above = _spent_at(pool, high)
            if above >= 1 - ROUNDING or cut == 0:
                return count, _last_rank(pool, low, below, high, above)
            low, below = high, above
        more = max(_FIRST_POOL // 2, int(min(0.7 / max(below, 0.1) - 0.6, 4) * count))


@kernel
def search(pool: Pool, count: int, last: int, supports: Array) -> Found:
    """A local minimum, from the rank of the last group."""
    table, order, width = pool.table, pool.order, min(last + NEIGHBOURS + 1, count)
    threshold = table[order[last], THRESHOLD]
    head = _leading(pool, last, width, threshold)
    dual, whole = head.loss + threshold * (head.spent - 1), 0.0
    for rank in range(last if head.spent >= 1 else 0):  # Arcs on which the head can fit.
        table[order[rank], ARC] = best_arc(pool, order[rank], table[order[last - 1], THRESHOLD])
    best = choose_last(pool, width, order[last], Best(math.inf, 0.0, -1))
    if best.last < 0:
        return Found(0, best, dual)

    for rank in range(width):
        whole += knot(pool, order[rank], 0).loss
    if head.spent < 1 and pool.p < 1 and best.loss - dual > EXCHANGE_GAP * (whole - best.loss):
        best = exchange(pool, width, last, head, dual, best, supports)
    best, is_minimum = relieve(pool, width, best)
    if head.spent >= 1 - ROUNDING or last + 1 == count:  # It may end between two thresholds.
        kept = width
        while kept > 0 and table[order[kept - 1], THRESHOLD] <= best.price:
            kept -= 1
        if kept < width or last + NEIGHBOURS >= count:  # No group beyond these would enter.
            head = _leading(pool, kept, width, best.price)
            dual = max(dual, head.loss + best.price * (head.spent - 1))
    return Found(width if is_minimum else 0, best, dual)


@kernel
def write_found(pool: Pool, row: Row, found: Found, x: Array) -> float:
    """Write the point, and return its gap; NaN if it misses the budget."""
    table, group = pool.table, pool.group
    put_equals_in_order(pool, found.width)
    write_zeros(row, group, x)
    spent = error = loss = 0.0
    for rank in range(found.width):
        i = pool.order[rank]
        spot, start = spot_at(pool, i, table[i, BEST]), int(table[i, PLACE]) * group
        spent, error = add_exactly(spent, error, spot.cost)
        loss += spot.loss
        s = 1.0 if spot.s >= table[i, WHOLE] else spot.s
        for at in range(start, start + group if s > 0 else start):
            size = round_down(s * abs(row.y[at]), x) if s < 1 else abs(row.y[at])
            x[at] = math.copysign(min(size, abs(clipped(row, at))), row.y[at]) + 0.0
    if not -10 * OVERSPEND < spent - 1 < OVERSPEND:
        return math.nan
    return max(loss - found.dual, 0.0) + OVERSPEND * (loss + found.best.price)
