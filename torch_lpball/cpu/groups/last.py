"""The best position of the last group, while the others, the head, keep to their arcs."""

import math
from typing import NamedTuple

from ...solvers.limits import FINEST_CELL, ROUNDING
from ..jit import inlined, kernel
from .curve import (
    ARC,
    BEST,
    BEST_ARC,
    ENTRANCE,
    NOW,
    Pool,
    Spot,
    arc_from,
    knot,
    price_slope,
    spot_at,
    top_knot,
)
from .head import Head, Sweep, gather_head, sweep

_EXACT = ROUNDING / 4


class Point(NamedTuple):
    last: Spot
    totals: Sweep


class Best(NamedTuple):
    """The best point so far. The table holds its positions."""

    loss: float
    price: float
    last: int  # A row of the table.


@inlined
def bound(totals: Sweep, last: Spot) -> float:
    """The Lagrangian: a lower bound on the loss of any point with the last group at `last`."""
    return totals.loss + last.loss + totals.price * (totals.spent + last.cost - 1)


@inlined
def _excess(point: Point) -> float:
    return point.totals.spent + point.last.cost - 1


@kernel
def _point(pool: Pool, head: Head, spot: Spot) -> Point:
    return Point(spot, sweep(pool, head, spot.price))


@kernel
def _record(pool: Pool, head: Head, last_s: float, price: float) -> None:
    """Make the best point that with the head at `price` and the last group at `last_s`."""
    table = pool.table
    sweep(pool, head, price)
    for i in pool.order[: head.width]:
        arc = int(table[i, ARC])
        s = table[i, NOW] if arc and price > 0 else knot(pool, i, 2 * arc + 1).s
        table[i, BEST_ARC], table[i, BEST] = arc, s
    table[head.last, BEST_ARC], table[head.last, BEST] = arc_from(pool, head.last, last_s), last_s


@kernel
def _settle(pool: Pool, head: Head, spot: Spot, totals: Sweep, best: Best) -> Best:
    """Hold the last group at `spot`, and let the head spend what is left."""
    low, high, stride = 0.0, math.inf, 2.0
    for _ in range(200):
        excess, price = _excess(Point(spot, totals)), totals.price
        if bound(totals, spot) >= best.loss:
            return best
        low, high = (price, high) if excess > 0 else (low, price)
        if abs(excess) <= _EXACT or (price == 0 and excess < 0) or low >= high * (1 - 1e-15):
            break
        price *= 1 + excess / totals.steepness
        if not max(low, totals.price / stride) < price < min(high, totals.price * stride):
            far = totals.price * stride if excess > 0 else totals.price / stride
            price, stride = far if low < far < high else 0.5 * (low + high), 2 * stride
        totals = sweep(pool, head, price)
    if not _excess(Point(spot, totals)) < 1e-6:  # The head cannot spend so little.
        return best
    _record(pool, head, spot.s, totals.price)
    return Best(bound(totals, spot), totals.price, head.last)


@kernel
def _cross(pool: Pool, head: Head, left: Point, right: Point, best: Best) -> Best:
    """Find where the spending crosses the budget upwards, by Newton's method in `s**p`."""
    p, on_an_arc = pool.p, right.last.price < left.last.price
    from_left = left.last.s > 0 and (-_excess(left) < _excess(right) or right.last.s == 1)
    point = left if from_left else right
    for step in range(100):
        spot, low, high = point.last, left.last.s, right.last.s
        if on_an_arc and bound(point.totals, spot) >= best.loss:
            return best
        if abs(_excess(point)) <= _EXACT:
            left = point
            break
        slope = spot.growing * spot.cost - point.totals.steepness * price_slope(p, spot) / p
        s = spot.s * math.pow(max(1 - _excess(point) / slope, 0.0), 1 / p)
        if not low < s < high or (step > 10 and step % 2 == 1):
            s = high * math.pow(0.5 + 0.5 * math.pow(low / high, p), 1 / p)
        spot = spot_at(pool, head.last, s)
        if not low < spot.s < high:
            break
        point = _point(pool, head, spot)
        left, right = (point, right) if _excess(point) < 0 else (left, point)
    return _settle(pool, head, left.last, left.totals, best)


@kernel
def _search_cell(pool: Pool, head: Head, left: Point, end: Point, best: Best) -> Best:
    """Look for upward crossings between two points that have no knot between them."""
    on_an_arc, right = end.last.price <= left.last.price, end
    while True:
        hopeless = False
        for totals in (left.totals, right.totals):
            hopeless |= min(bound(totals, left.last), bound(totals, right.last)) >= best.loss
        stride = right.last.s - left.last.s
        decided = hopeless or on_an_arc or stride < FINEST_CELL * end.last.s
        # On the lower root the head's spending falls as the last group's rises.
        least, most = right.totals.spent + left.last.cost, left.totals.spent + right.last.cost
        if not hopeless and _excess(left) < -ROUNDING <= _excess(right):
            best = _cross(pool, head, left, right, best)
        elif not decided and least < 1 - ROUNDING <= most:
            right = _point(pool, head, spot_at(pool, head.last, left.last.s + stride / 2))
            continue
        if right.last.s >= end.last.s:
            return best
        left, s = right, right.last.s + 2 * stride
        right = _point(pool, head, spot_at(pool, head.last, s)) if s < end.last.s else end


@kernel
def choose_last(pool: Pool, width: int, last: int, best: Best) -> Best:
    """The best local minimum with this last group, if it beats `best`."""
    head = gather_head(pool, width, last)
    entrance = _point(pool, head, spot_at(pool, head.last, pool.table[last, ENTRANCE]))
    right = top = _point(pool, head, knot(pool, last, top_knot(pool, last)))
    k = top_knot(pool, last) - 1
    while k > 0:  # Downwards, since the upper root usually wins, and then rules out the rest.
        spot = knot(pool, last, k)
        if spot.s <= entrance.last.s < right.last.s:
            left = entrance
        elif spot.s == right.last.s:
            k -= 1
            continue
        else:
            left = _point(pool, head, spot)
        if left.last.s == 0 and _excess(left) >= -ROUNDING:
            best = _settle(pool, head, left.last, entrance.totals, best)
        if right.last.s == top.last.s and _excess(top) < -ROUNDING:
            best = _settle(pool, head, top.last, entrance.totals, best)
        best, right = _search_cell(pool, head, left, right, best), left
    return best
