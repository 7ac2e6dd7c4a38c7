"""Settle the items that are in, or out, at every point better than the best so far."""

import math

from ..floats import Array
from ..jit import inlined, kernel, reduction
from .climb import NO_ITEM, STRAIN, Point
from .items import (
    BEARS,
    BEND,
    BEST,
    COST,
    CUT,
    GAIN,
    HIGH_SPENT,
    LOW_GAIN,
    ORDER,
    ORIGIN,
    PICKED,
    PROFIT,
    RATE,
    REACH,
    SIZE,
    SPENT,
    STEEP,
    VALUE,
    WEIGHT,
    Items,
    marginal,
    partial_gain,
    prepare_factors,
    rearrange,
    response,
    sweep,
)
from .relaxation import HEAD, OPEN, OUT, SPARE, Core

_RIVALS = 96  # How many earlier items each one is compared with.
_SIZES, _REACHES, _WEIGHTS, _CLAIMS = SPENT, STEEP, VALUE, HIGH_SPENT  # Rows for their copies.


@inlined
def dominates(items: Items, i: int, j: int) -> bool:
    """Whether `j` need be kept only with `i` in the head. `i` must be the earlier."""
    table = items.table
    larger = (table[SIZE, i] >= table[SIZE, j]) & (table[REACH, i] >= table[REACH, j])
    return larger & (table[WEIGHT, i] <= table[WEIGHT, j])


@reduction
def _claimed(items: Items, rivals: int, j: int) -> float:
    """The budget that must go to the rivals that dominate item `j`, before it gets any."""
    table, total = items.table, 0.0
    sizes, reaches, weights, claims = (
        table[_SIZES],
        table[_REACHES],
        table[_WEIGHTS],
        table[_CLAIMS],
    )
    size, reach, weight = table[SIZE, j], table[REACH, j], table[WEIGHT, j]
    for k in range(rivals):
        claim = claims[k]
        total += claim if (sizes[k] >= size) & (reaches[k] >= reach) & (weights[k] <= weight) else 0
    return total


@kernel
def _assign_roles(items: Items, size: int, multiplier: float, gap: float, roles: Array) -> float:
    """By what overruling each item would take off the bound. Returns the core's share of gamma."""
    table = items.table
    profits, bend_profits = table[PROFIT], table[LOW_GAIN]
    bends, costs, gains, cuts = table[BEND], table[COST], table[GAIN], table[CUT]
    prepare_factors(items, 0, size, multiplier)
    for i in range(size):
        _, spent, _, value = response(items, i, multiplier)
        profits[i] = value + table[ORIGIN, i] - multiplier * spent
    for i in range(size):
        gain = partial_gain(items, bends[i] / costs[i], gains[i], cuts[i])
        bend_profits[i] = gain - multiplier * bends[i]
    ceiling, room = math.inf, 1.0  # No local maximum has a higher multiplier than `ceiling`.
    for i in range(size):
        ceiling = min(ceiling, table[BEARS, i]) if profits[i] > gap else ceiling
    for i in range(size):
        # As the last item it must still make a profit of `needed`, and so spend a certain share.
        needed = profits[i] - gap
        settled = needed > 0 and (items.curve.p == 0 or needed > bend_profits[i])
        if needed > 0 and not settled:
            settled = marginal(items, i, bends[i] * needed / bend_profits[i])[0] > ceiling * STRAIN
        roles[i] = HEAD if settled else SPARE if -profits[i] > gap else OPEN
        room -= bends[i] if settled else 0.0
    return room


@kernel
def _drop_dominated(items: Items, size: int, room: float, roles: Array) -> None:
    table, rivals = items.table, 0
    for j in range(size):
        if roles[j] == HEAD:
            continue
        if (roles[j] == SPARE and items.curve.p == 0) or _claimed(items, rivals, j) > room + 1e-9:
            roles[j] = OUT
        elif rivals < _RIVALS:
            table[_SIZES, rivals], table[_REACHES, rivals] = table[SIZE, j], table[REACH, j]
            table[_WEIGHTS, rivals] = table[WEIGHT, j]
            table[_CLAIMS, rivals] = table[BEND, j] if roles[j] == OPEN else 2.0
            rivals += 1


@kernel
def find_core(
    items: Items, size: int, multiplier: float, gap: float, best: Point, roles: Array
) -> tuple[Core, Point]:
    """Put the settled items first and the core next, whose `roles` are filled in; drop the rest.

    `gap` is how far the Lagrangian bound at `multiplier` is above `best`, with room for rounding.
    """
    _drop_dominated(items, size, _assign_roles(items, size, multiplier, gap, roles), roles)
    order, last, count, moving = items.lists[ORDER], NO_ITEM, 0, 0
    for concave in (False, True):
        moving = count
        for i in range(size):
            order[count] = i
            count += (roles[i] == HEAD) & ((items.table[RATE, i] > 0) == concave)
    first = count
    for i in range(size):
        needed = items.heads[BEST, i] or i == best.last or items.table[ORIGIN, i] > 0
        if roles[i] != HEAD and (roles[i] != OUT or needed):
            order[count], roles[count - first], count = i, roles[i], count + 1
    for k in range(count):
        last = k if order[k] == best.last else last
    rearrange(items, count)
    for i in range(first):
        items.heads[PICKED, i] = 1
    core = Core(moving, first, count, sweep(items, PICKED, 0, moving, 0.0), multiplier)
    return core, Point(best.value, best.multiplier, last, best.spent, best.local)
