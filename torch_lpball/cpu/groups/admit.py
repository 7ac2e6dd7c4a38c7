"""Taking a group into the pool: its top, its arcs and its threshold."""

import math

import numpy as np

from ...solvers.limits import MEANS
from ..floats import Array
from ..jit import inlined, kernel
from ..row import Row, cap_of, weight_of
from .curve import (
    ARCS,
    ENTRANCE,
    ENTRIES,
    NOW,
    PLACE,
    RATE,
    THRESHOLD,
    WHOLE,
    Pool,
    Spot,
    at_cost,
    knot,
    measure,
    set_knot,
    spot_at,
)

TAME = 1e100  # Squared norms, costs and `s` within this factor of 1 keep all products in range.


@kernel
def sort_falling(order: Array, count: int, table: Array, column: int) -> None:
    """Shell's sort of the first `count` rows of `table`. Among equals the earlier place leads."""
    gap = 1
    while gap < count // 4:
        gap = 3 * gap + 1
    while gap > 0:
        for start in range(gap, count):
            moving, at = order[start], start
            key, place = table[moving, column], table[moving, PLACE]
            while at >= gap:
                other = table[order[at - gap], column]
                if other > key or (other == key and table[order[at - gap], PLACE] <= place):
                    break
                order[at] = order[at - gap]
                at -= gap
            order[at] = moving
        gap //= 3


@inlined
def _rise(p: float, free: float, capped: float) -> tuple[float, float]:
    """Between which `s` the price rises if the squared norm is `free * s**2 + capped`."""
    fold = (1 - p) / (2 - p)
    level = capped / (free * (2 - p) * fold**3)  # Of `u**2 * (1 - u)`, for `u = s / fold`.
    if capped == 0 or not level < 4 / 27:
        return 0.0, fold if capped == 0 else 0.0
    larger = (1 + 2 * math.cos(math.acos(1 - 13.5 * level) / 3)) / 3
    lean = level / larger**2
    return fold * (lean + math.sqrt(lean * lean + 4 * level / larger)) / 2, fold * larger


@kernel
def _find_knots(pool: Pool, i: int, top: float, pieces: Array, order: Array) -> None:
    """Walk through the pieces in the order of their breaks. An arc ends where the price rises."""
    table, group, count, free = pool.table, pool.group, 0, 0.0
    for k in range(group):
        a, cap = table[i, ENTRIES + k], table[i, ENTRIES + group + k]
        if 0 < cap < a * (1 - pool.p) / (2 - pool.p):
            pieces[count, PLACE], pieces[count, 1], order[count] = k, cap / a, count
            count += 1
        elif cap > 0:
            free += a * a
    unclipped = free
    sort_falling(order, count, pieces, 1)
    for piece in order[:count]:  # From the last break back, so that no sum cancels.
        free += table[i, ENTRIES + int(pieces[piece, PLACE])] ** 2
        pieces[piece, 2] = free

    left = capped = risen = 0.0  # The price has been rising up to `risen`.
    knots = 2
    for rank in range(count - 1, -2, -1):
        right = min(pieces[order[rank], 1], top) if rank >= 0 else top
        start, stop = _rise(pool.p, pieces[order[rank], 2] if rank >= 0 else unclipped, capped)
        start, stop = max(start, left), min(stop, right)
        if start < stop:
            if start > risen:
                set_knot(pool, i, knots, spot_at(pool, i, risen))
                set_knot(pool, i, knots + 1, spot_at(pool, i, start))
                knots += 2
            risen = stop
        if rank >= 0:
            left = right
            capped += table[i, ENTRIES + group + int(pieces[order[rank], PLACE])] ** 2
    set_knot(pool, i, knots, spot_at(pool, i, risen))
    set_knot(pool, i, knots + 1, spot_at(pool, i, top))
    table[i, ARCS] = knots // 2


@kernel
def _peak(pool: Pool, i: int, low: Spot, high: Spot) -> Spot:
    """Where on an arc the gain for each unit of cost is greatest: there it equals the price."""
    p, whole = pool.p, knot(pool, i, 0).loss
    if high.price * high.cost >= whole - high.loss:
        return high
    if low.price * low.cost <= whole - low.loss:
        return low
    least, most = low.s, high.s
    s = min(max(2 * (1 - p) / (2 - p), least), most)  # Right if no entry is clipped.
    for _ in range(100):
        square, free, loss = measure(pool, i, s)
        miss = (1 - s) * square - p * s * (whole - loss)
        step = s * miss / (square - (2 - p) * (1 - s) * free)
        least, most = (s, most) if miss > 0 else (least, s)
        if abs(step) <= 1e-8 * s or most - least <= 1e-8 * s:
            break
        s = s + step if least < s + step < most else 0.5 * (least + most)
    return spot_at(pool, i, s)


@kernel
def _describe(pool: Pool, i: int, pieces: Array, order: Array) -> bool:
    """Fill in the rest of the row from the group's entries. False if its numbers are not tame."""
    table, group = pool.table, pool.group
    top = table[i, WHOLE]
    if table[i, RATE] * math.pow(measure(pool, i, 1.0)[0], 0.5 * pool.p) > MEANS:
        top = min(top, at_cost(pool, i, MEANS))
        for k in range(ENTRIES, ENTRIES + group):
            table[i, k + group] = min(top * table[i, k], table[i, k + group])
    size = 0.0
    for k in range(ENTRIES, ENTRIES + group):
        size += table[i, k] ** 2 if table[i, k + group] > 0 else 0.0
    if not (min(top, measure(pool, i, top)[0]) > 1 / TAME and 1 / TAME < table[i, RATE] < TAME):
        return False

    whole, price = (
        measure(pool, i, 0.0)[2],
        math.sqrt(size) / table[i, RATE] if pool.p == 1 else 0.0,
    )
    for k in range(2):
        set_knot(pool, i, k, Spot(0.0, price, 0.0, whole, 1.0))
    _find_knots(pool, i, top, pieces, order)
    table[i, THRESHOLD], table[i, ENTRANCE] = price, 0.0
    for arc in range(1, int(table[i, ARCS]) + 1 if pool.p < 1 else 1):
        peak = _peak(pool, i, knot(pool, i, 2 * arc), knot(pool, i, 2 * arc + 1))
        if (whole - peak.loss) / peak.cost > table[i, THRESHOLD]:
            table[i, THRESHOLD], table[i, ENTRANCE] = (whole - peak.loss) / peak.cost, peak.s
    table[i, NOW] = table[i, ENTRANCE]
    return True


@kernel
def admit(pool: Pool, i: int, row: Row, place: int, pieces: Array, order: Array) -> bool:
    """Put the group at `place` into row `i` of the table. `pieces` and `order` are for work."""
    table, group, whole = pool.table, pool.group, 0.0
    for k in range(group):
        a = abs(np.float64(row.y[place * group + k]))
        cap = min(a, cap_of(row, place * group + k))
        table[i, ENTRIES + k], table[i, ENTRIES + group + k] = a, cap
        whole = max(whole, cap / a if cap > 0 else 0.0)
    table[i, PLACE], table[i, WHOLE], pool.order[i] = place, whole, i
    table[i, RATE] = weight_of(row, place) / row.gamma
    return _describe(pool, i, pieces, order)
