"""The head: groups that keep to their arcs, laid side by side so that a sweep is vectorised."""

from typing import NamedTuple

import numpy as np

from ..floats import Array, add_exactly, power
from ..jit import inlined, kernel, reduction
from ..row import BLOCK
from .curve import ARC, ENTRIES, NOW, RATE, SMALLEST_SQUARE, Pool, knot, newton_step, on_arc

# The rows of `Pool.columns`.
_GROUP, _RATE = 0, 1
_LOW, _HIGH, _LOW_PRICE, _HIGH_PRICE = 2, 3, 4, 5  # The ends of its arc.
_S, _NEXT = 6, 7  # Where it was last measured, and where Newton's method points from there.
_COST, _SQUARE, _FREE, _LOSS = 8, 9, 10, 11  # At `_S`.
HEAD_FIELDS = 12  # The magnitudes follow, and then their caps.

_ROUNDS = 5  # Of Newton's method on all groups, before the safer one takes over those left.


class Sweep(NamedTuple):
    """The totals of the head at one multiplier."""

    price: float
    spent: float
    loss: float
    steepness: float  # How fast `spent` falls as the log of the price grows.


class Head(NamedTuple):
    """The `width` leading groups but `last`, which is a row of the table."""

    width: int
    last: int
    size: int  # How many of them are not at zero.
    idle_loss: float  # Of those that are.
    unpriced: Sweep  # With each at the top of its arc.


@reduction
def _add_entry(a: Array, cap: Array, s: Array, square: Array, free: Array, loss: Array) -> None:
    for c in range(len(s)):
        x = min(s[c] * a[c], cap[c])
        square[c] += x * x
        free[c] += x * x if x < cap[c] else 0.0
        loss[c] += 0.5 * (cap[c] - x) * ((a[c] - x) + (a[c] - cap[c]))


@kernel
def _measure(pool: Pool, size: int) -> None:
    """Move every group to `_NEXT`."""
    columns, half = pool.columns, 0.5 * pool.p
    s, square, free, loss = columns[_S, :size], columns[_SQUARE], columns[_FREE], columns[_LOSS]
    for c in range(size):
        s[c], square[c], free[c], loss[c] = columns[_NEXT, c], SMALLEST_SQUARE, 0.0, 0.0
    for k in range(HEAD_FIELDS, HEAD_FIELDS + pool.group):
        _add_entry(columns[k], columns[k + pool.group], s, square, free, loss)
    cost, rate = columns[_COST], columns[_RATE]
    for c in range(size):
        cost[c] = rate[c] * power(square[c], half)


@inlined
def _is_far(s: float, target: float) -> bool:
    """Whether a step is too long for first derivatives to give its effect."""
    return abs(target - s) > 1e-8 * s


@reduction
def _aim(columns: Array, size: int, p: float, price: float) -> int:
    """Set `_NEXT` by a step of Newton's method, and count the groups that it takes far."""
    far = 0
    for c in range(size):
        s, low, high = columns[_S, c], columns[_LOW, c], columns[_HIGH, c]
        miss, slope = newton_step(
            p, price, s, columns[_COST, c], columns[_SQUARE, c], columns[_FREE, c]
        )
        # The slope vanishes at both ends of an arc, where only the sign of the miss tells the way.
        blind = high if miss > 0 else low
        target = min(s + miss / slope, high) if (slope > 0) & (s > low) else blind
        target = target if target > low else 0.25 * (s + 3 * low)
        target = low if price >= columns[_LOW_PRICE, c] else target
        columns[_NEXT, c] = target = high if price <= columns[_HIGH_PRICE, c] else target
        far += _is_far(s, target)
    return far


@reduction
def _total(columns: Array, start: int, stop: int, p: float, price: float) -> Sweep:
    spent = loss = steepness = 0.0
    for c in range(np.uint64(start), np.uint64(stop)):
        s, target, cost = columns[_S, c], columns[_NEXT, c], columns[_COST, c]
        moves = (columns[_LOW, c] < target) & (target < columns[_HIGH, c])
        growing = columns[_FREE, c] / columns[_SQUARE, c]
        change = p * growing * cost * (target - s) / s if s > 0 else 0.0
        bend = max(1 - (2 - p) * growing * (1 - s), 1e-8)
        spent += cost + change
        loss += columns[_LOSS, c] - price * change
        steepness += p * growing * cost * (1 - s) / bend if moves else 0.0
    return Sweep(price, spent, loss, steepness)


@kernel
def gather_head(pool: Pool, width: int, last: int) -> Head:
    """Lay out the groups that the table's `ARC` column keeps."""
    table, columns = pool.table, pool.columns
    size, idle_loss, spent, error, loss = 0, 0.0, 0.0, 0.0, 0.0
    for i in pool.order[:width]:
        arc = int(table[i, ARC])
        if i == last or arc == 0:
            idle_loss += 0.0 if i == last else knot(pool, i, 0).loss
            continue
        low, high = knot(pool, i, 2 * arc), knot(pool, i, 2 * arc + 1)
        columns[_GROUP, size], columns[_RATE, size] = i, table[i, RATE]
        columns[_LOW, size], columns[_LOW_PRICE, size] = low.s, low.price
        columns[_HIGH, size], columns[_HIGH_PRICE, size] = high.s, high.price
        columns[_NEXT, size] = min(max(table[i, NOW], low.s), high.s)
        for k in range(2 * pool.group):
            columns[HEAD_FIELDS + k, size] = table[i, ENTRIES + k]
        spent, error = add_exactly(spent, error, high.cost)
        loss, size = loss + high.loss, size + 1
    _measure(pool, size)
    return Head(width, last, size, idle_loss, Sweep(0.0, spent, loss + idle_loss, 0.0))


@kernel
def sweep(pool: Pool, head: Head, price: float) -> Sweep:
    """Total the head at a price, and note each group's position in the table's `NOW` column."""
    if price == 0:
        return head.unpriced
    columns, size = pool.columns, head.size
    for rounds in range(_ROUNDS + 1):
        if _aim(columns, size, pool.p, price) == 0:
            break
        for c in range(size if rounds == _ROUNDS else 0):
            if _is_far(columns[_S, c], columns[_NEXT, c]):
                i = int(columns[_GROUP, c])
                pool.table[i, NOW] = columns[_NEXT, c]
                columns[_NEXT, c] = on_arc(pool, i, int(pool.table[i, ARC]), price).s
        _measure(pool, size)
    for c in range(size):
        pool.table[int(columns[_GROUP, c]), NOW] = columns[_NEXT, c]
    spent, error, loss, steepness = 0.0, 0.0, head.idle_loss, 0.0
    for start in range(0, size, BLOCK):
        part = _total(columns, start, min(start + BLOCK, size), pool.p, price)
        spent, error = add_exactly(spent, error, part.spent)
        loss, steepness = loss + part.loss, steepness + part.steepness
    return Sweep(price, spent, loss, steepness)
