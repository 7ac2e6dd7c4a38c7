"""One group on its way along `clip(s * y)`, from `s = 0` to the most that it can reach."""

import math
from typing import NamedTuple

from ..floats import Array
from ..jit import inlined, kernel

# The columns of `Pool.table`.
PLACE = 0  # Which group of the row it is.
RATE = 1  # Its weight over gamma.
WHOLE = 2  # The `s` from which it equals `clip(y)`.
ARCS = 3  # How many it has besides zero.
THRESHOLD = 4
ENTRANCE = 5  # The `s` to which it jumps at its threshold.
ARC, NOW = 6, 7  # The arc that it keeps to, and where it was last found on that arc.
BEST_ARC, BEST = 8, 9  # The same in the best point so far.
ENTRIES = 10  # The magnitudes, then their caps, then a `Spot` for each end of each arc.

SMALLEST_SQUARE = 1e-300


class Pool(NamedTuple):
    """The groups of a row that may survive, one in each row of `table`."""

    table: Array
    order: Array  # The rows of `table` by falling threshold.
    columns: Array  # For the head.
    p: float
    group: int


class Spot(NamedTuple):
    s: float
    price: float
    cost: float
    loss: float  # Half the squared distance, beyond what it is at the top.
    growing: float  # The share of the squared norm that is not yet clipped.


def table_columns(group: int) -> int:
    return ENTRIES + 2 * group + len(Spot._fields) * (2 * group + 2)


_SPOT_FIELDS = len(Spot._fields)


@inlined
def knot(pool: Pool, i: int, k: int) -> Spot:
    """Arc `n` runs from knot `2 * n` to knot `2 * n + 1`."""
    table, at = pool.table, ENTRIES + 2 * pool.group + _SPOT_FIELDS * k
    return Spot(
        table[i, at], table[i, at + 1], table[i, at + 2], table[i, at + 3], table[i, at + 4]
    )


@inlined
def top_knot(pool: Pool, i: int) -> int:
    return 2 * int(pool.table[i, ARCS]) + 1


@kernel
def arc_from(pool: Pool, i: int, s: float) -> int:
    """The arc that `s` is on, or else the next above it."""
    arc = 0
    while arc < pool.table[i, ARCS] and knot(pool, i, 2 * arc + 1).s < s:
        arc += 1
    return arc


@kernel
def set_knot(pool: Pool, i: int, k: int, spot: Spot) -> None:
    for field in range(_SPOT_FIELDS):
        pool.table[i, ENTRIES + 2 * pool.group + _SPOT_FIELDS * k + field] = spot[field]


@inlined
def measure(pool: Pool, i: int, s: float) -> tuple[float, float, float]:
    """The squared norm, its part that is not clipped, and the loss."""
    square = free = loss = 0.0
    for k in range(ENTRIES, ENTRIES + pool.group):
        a, cap = pool.table[i, k], pool.table[i, k + pool.group]
        x = min(s * a, cap)
        square += x * x
        free += x * x if x < cap else 0.0
        loss += (cap - x) * ((a - x) + (a - cap))
    return square, free, 0.5 * loss


@kernel
def spot_at(pool: Pool, i: int, s: float) -> Spot:
    square, free, loss = measure(pool, i, s)
    if square < SMALLEST_SQUARE:
        return knot(pool, i, 0)
    cost = pool.table[i, RATE] * math.pow(square, 0.5 * pool.p)
    return Spot(s, (1 - s) * (square / s) / (pool.p * cost), cost, loss, free / square)


@inlined
def price_slope(p: float, spot: Spot) -> float:
    """Of the log of the price in the log of `s`. It is negative on an arc."""
    return (2 - p) * spot.growing - 1 / (1 - spot.s)


@inlined
def steepness(p: float, spot: Spot) -> float:
    """How fast the cost falls along an arc as the log of the price grows."""
    return p * spot.growing * spot.cost / max(-price_slope(p, spot), 1e-8)


@inlined
def lagrangian(spot: Spot, price: float) -> float:
    return spot.loss + price * spot.cost


@inlined
def newton_step(
    p: float, price: float, s: float, cost: float, square: float, free: float
) -> tuple[float, float]:
    """By how much `s * (1 + pull)` falls short of 1, which it equals at a root, and its slope."""
    inverse = 1 / square
    pull = price * p * cost * inverse
    return 1 - s * (1 + pull), 1 + pull * (1 - (2 - p) * free * inverse)


@kernel
def root(pool: Pool, i: int, price: float, low: Spot, high: Spot) -> Spot:
    """Where the price is `price` between two spots of an arc, or else the nearer, held still."""
    if price <= high.price or price >= low.price:
        end = high if price <= high.price else low
        return Spot(end.s, end.price, end.cost, end.loss, 0.0)
    p, least, most, s = pool.p, low.s, high.s, pool.table[i, NOW]
    s = s if least < s < most else most
    for _ in range(200):
        square, free, loss = measure(pool, i, s)
        square = max(square, SMALLEST_SQUARE)
        cost, growing = pool.table[i, RATE] * math.pow(square, 0.5 * p), free / square
        miss, slope = newton_step(p, price, s, cost, square, free)
        step = miss / slope
        if abs(step) <= 1e-8 * s and slope > 0:  # The last step needs only first derivatives.
            change = cost * p * growing * step / s
            s, cost, loss = s + step, cost + change, loss - price * change
            break
        least, most = (s, most) if miss > 0 else (least, s)
        if most - least <= 1e-15 * most:
            break
        s += step
        if not least < s < most:
            s = math.sqrt(least * most) if least > 0 else most / 8
    pool.table[i, NOW] = s
    return Spot(s, price, cost, loss, growing)


@kernel
def on_arc(pool: Pool, i: int, arc: int, price: float) -> Spot:
    return root(pool, i, price, knot(pool, i, 2 * arc), knot(pool, i, 2 * arc + 1))


@kernel
def best_arc(pool: Pool, i: int, price: float) -> int:
    """The arc, other than zero, on which the Lagrangian is least."""
    arcs, chosen, least = int(pool.table[i, ARCS]), 1, math.inf
    for arc in range(1, arcs + 1 if arcs > 1 else 1):
        value = lagrangian(on_arc(pool, i, arc, price), price)
        if value < least:
            chosen, least = arc, value
    return chosen


@kernel
def at_cost(pool: Pool, i: int, cost: float) -> float:
    """The `s` at which the group costs `cost`, or one past its top if it never does."""
    wanted, s = math.pow(cost / pool.table[i, RATE], 2 / pool.p), 0.0
    for _ in range(pool.group):  # Each round clips more entries, or is the last.
        free = capped = 0.0
        for k in range(ENTRIES, ENTRIES + pool.group):
            a, cap = pool.table[i, k], pool.table[i, k + pool.group]
            free, capped = (free + a * a, capped) if s * a < cap else (free, capped + cap * cap)
        further = math.sqrt(max(wanted - capped, 0.0) / free) if free > 0 else s
        if not further > s:
            break
        s = further
    return s
