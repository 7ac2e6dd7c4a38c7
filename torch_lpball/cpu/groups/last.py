"""The best position of the last group, while the others, the head, keep to their arcs."""

import math
from typing import NamedTuple

from ...solvers.limits import FINEST_CELL, ROUNDING
from ..floats import add_exactly
from ..jit import inlined, kernel
from .curve import (
    ARC,
    BEST,
    BEST_ARC,
    ENTRANCE,
    Pool,
    Spot,
    knot,
    on_arc,
    price_slope,
    spot_at,
    steepness,
    top_knot,
)

_EXACT = ROUNDING / 4


class Sweep(NamedTuple):
    """The totals of the head at one multiplier."""

    price: float
    spent: float
    loss: float
    steepness: float


class Point(NamedTuple):
    last: Spot
    head: Sweep


class Best(NamedTuple):
    """The best point so far. The table holds its positions."""

    loss: float
    price: float
    last: int  # A row of the table.


@kernel
def sweep(pool: Pool, width: int, last: int, price: float, record: bool) -> Sweep:
    """Total the `width` leading groups but `last`. With `record`, make this the best point."""
    table = pool.table
    spent = error = loss = steep = 0.0
    for rank in range(width):
        i = pool.order[rank]
        if i == last:
            continue
        arc = int(table[i, ARC])
        spot = on_arc(pool, i, arc, price) if arc else knot(pool, i, 0)
        spent, error = add_exactly(spent, error, spot.cost)
        loss += spot.loss
        steep += steepness(pool.p, spot)
        if record:
            table[i, BEST_ARC], table[i, BEST] = arc, spot.s
    return Sweep(price, spent, loss, steep)


@inlined
def bound(head: Sweep, last: Spot) -> float:
    """The Lagrangian: a lower bound on the loss of any point with the last group at `last`."""
    return head.loss + last.loss + head.price * (head.spent + last.cost - 1)


@inlined
def _excess(point: Point) -> float:
    return point.head.spent + point.last.cost - 1


@kernel
def _point(pool: Pool, width: int, last: int, spot: Spot) -> Point:
    return Point(spot, sweep(pool, width, last, spot.price, False))


@kernel
def _settle(pool: Pool, width: int, last: int, spot: Spot, head: Sweep, best: Best) -> Best:
    """Hold the last group at `spot`, and let the head spend what is left."""
    low, high, stride = 0.0, math.inf, 2.0
    for _ in range(200):
        excess, price = _excess(Point(spot, head)), head.price
        if bound(head, spot) >= best.loss:
            return best
        low, high = (price, high) if excess > 0 else (low, price)
        if abs(excess) <= _EXACT or price == 0 and excess < 0 or low >= high * (1 - 1e-15):
            break
        price *= 1 + excess / head.steepness
        if not max(low, head.price / stride) < price < min(high, head.price * stride):
            far = head.price * stride if excess > 0 else head.price / stride
            price, stride = far if low < far < high else 0.5 * (low + high), 2 * stride
        head = sweep(pool, width, last, price, False)
    if not _excess(Point(spot, head)) < 1e-6:  # The head cannot spend so little.
        return best
    sweep(pool, width, last, head.price, True)
    pool.table[last, BEST], arc = spot.s, 0
    while knot(pool, last, 2 * arc + 1).s < spot.s and 2 * arc + 1 < top_knot(pool, last):
        arc += 1
    pool.table[last, BEST_ARC] = arc
    return Best(bound(head, spot), head.price, last)


@kernel
def _cross(pool: Pool, width: int, last: int, left: Point, right: Point, best: Best) -> Best:
    """Find where the spending crosses the budget upwards, by Newton's method in `s**p`."""
    p, on_an_arc = pool.p, right.last.price < left.last.price
    from_left = left.last.s > 0 and (-_excess(left) < _excess(right) or right.last.s == 1)
    point = left if from_left else right
    for step in range(100):
        spot, low, high = point.last, left.last.s, right.last.s
        if on_an_arc and bound(point.head, spot) >= best.loss:
            return best
        if abs(_excess(point)) <= _EXACT:
            left = point
            break
        slope = spot.growing * spot.cost - point.head.steepness * price_slope(p, spot) / p
        s = spot.s * math.pow(max(1 - _excess(point) / slope, 0.0), 1 / p)
        if not low < s < high or (step > 10 and step % 2 == 1):
            s = high * math.pow(0.5 + 0.5 * math.pow(low / high, p), 1 / p)
        spot = spot_at(pool, last, s)
        if not low < spot.s < high:
            break
        point = _point(pool, width, last, spot)
        left, right = (point, right) if _excess(point) < 0 else (left, point)
    return _settle(pool, width, last, left.last, left.head, best)


@kernel
def _search_cell(pool: Pool, width: int, last: int, left: Point, end: Point, best: Best) -> Best:
    """Look for upward crossings between two points that have no knot between them."""
    on_an_arc, right = end.last.price <= left.last.price, end
    while True:
        hopeless = False
        for head in (left.head, right.head):
            hopeless |= min(bound(head, left.last), bound(head, right.last)) >= best.loss
        stride = right.last.s - left.last.s
        if not hopeless and _excess(left) < -ROUNDING <= _excess(right):
            best = _cross(pool, width, last, left, right, best)
        elif not (hopeless or on_an_arc or stride < FINEST_CELL * end.last.s):
            # On the lower root the head's spending falls as the last group's rises.
            if (
                right.head.spent + left.last.cost
                < 1 - ROUNDING
                <= left.head.spent + right.last.cost
            ):
                right = _point(pool, width, last, spot_at(pool, last, left.last.s + stride / 2))
                continue
        if right.last.s >= end.last.s:
            return best
        left, s = right, right.last.s + 2 * stride
        right = _point(pool, width, last, spot_at(pool, last, s)) if s < end.last.s else end


@kernel
def choose_last(pool: Pool, width: int, last: int, best: Best) -> Best:
    """The best local minimum with this last group, if it beats `best`."""
    entrance = _point(pool, width, last, spot_at(pool, last, pool.table[last, ENTRANCE]))
    right = top = _point(pool, width, last, knot(pool, last, top_knot(pool, last)))
    k = top_knot(pool, last) - 1
    while k > 0:  # Downwards, since the upper root usually wins, and then rules out the rest.
        spot = knot(pool, last, k)
        if spot.s <= entrance.last.s < right.last.s:
            left = entrance
        elif spot.s == right.last.s:
            k -= 1
            continue
        else:
            left = _point(pool, width, last, spot)
        if left.last.s == 0 and _excess(left) >= -ROUNDING:
            best = _settle(pool, width, last, left.last, entrance.head, best)
        if right.last.s == top.last.s and _excess(top) < -ROUNDING:
            best = _settle(pool, width, last, top.last, entrance.head, best)
        best, right = _search_cell(pool, width, last, left, right, best), left
    return best
