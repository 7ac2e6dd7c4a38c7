"""The Lagrangian bound on the gain in one node of the search.

A node fixes some items, limits how many the head has, and limits what the last item spends. At a
multiplier, the best head is the items with the largest profit, which is gain less the price of
what they spend. The last item's profit is convex, so it is best at one end of its limits.
"""

import math
from typing import NamedTuple

import numpy as np

from ..floats import Array
from ..jit import inlined, kernel
from .climb import NO_ITEM
from .items import (
    ACTIVE,
    BEND,
    COST,
    CUT,
    GAIN,
    HIGH_GAIN,
    HIGH_SPENT,
    LASTS,
    LOW_GAIN,
    ORIGIN,
    OVER,
    PICKED,
    PROFIT,
    RATE,
    ROUNDING,
    SCRATCH,
    SPENT,
    STEEP,
    UNDER,
    VALUE,
    Items,
    Sweep,
    copy_head,
    partial_gain,
    prepare_factors,
    response,
    sweep,
)
from .order import ranked

OUT, SPARE, OPEN, HEAD = range(4)  # An item's role. A spare can only be zero or the last item.

_STEPS = 60
_LARGE_SHARE = 0.3


class Core(NamedTuple):
    """The items before `first` are in every head, and those before `moving` at their reach."""

    moving: int
    first: int
    size: int
    rigid: Sweep  # The totals of those before `moving`.
    price: float  # The multiplier at which the budget runs out, were items divisible.


class Node(NamedTuple):
    bound: float
    multiplier: float
    low: float  # The limits on what the last item spends. With `low = 0` there may be none.
    high: float
    fewest: int  # The limits on the head's members among the core's items.
    most: int


class Lists(NamedTuple):
    """`ACTIVE` lists the open items and then the fixed members, and `LASTS` the possible lasts."""

    opens: int
    members: int
    lasts: int
    stop: int  # No active item this late has a concave piece.
    dropped: float  # The value of the others, at zero.


class Sample(NamedTuple):
    """The Lagrangian's maximiser for one multiplier, whose head is marked in `PICKED`."""

    multiplier: float
    bound: float
    excess: float  # Of its spending over the budget.
    slope: float
    members: int
    last: int
    spent: float  # By the last item.
    bonus: float  # What having the last item adds to the bound.
    toll: float  # The multiplier of the limits on the number of members.


@inlined
def _no_sample() -> Sample:
    return Sample(math.nan, math.inf, 0.0, 0.0, 0, NO_ITEM, 0.0, 0.0, 0.0)


@kernel
def list_roles(items: Items, core: Core, roles: Array, node: Node) -> Lists:
    """List a node's items, and work out the gains of the lasts at the two limits."""
    table, active, lasts = items.table, items.lists[ACTIVE], items.lists[LASTS]
    opens = members = 0
    for role in roles:
        opens, members = opens + (role == OPEN), members + (role == HEAD)
    if opens and (members >= node.most or members + opens <= node.fewest):
        forced = SPARE if members >= node.most else HEAD
        for k in range(len(roles)):
            roles[k] = forced if roles[k] == OPEN else roles[k]
        opens, members = 0, members + opens * (forced == HEAD)

    next_open, next_member, count, stop, dropped = 0, opens, 0, core.first, 0.0
    for k in range(len(roles)):
        i, role = core.first + k, roles[k]
        items.heads[PICKED, i] = role == HEAD
        active[next_open if role == OPEN else next_member] = i
        next_open, next_member = next_open + (role == OPEN), next_member + (role == HEAD)
        stop = i + 1 if (role >= OPEN) & (table[RATE, i] > 0) else stop
        dropped -= table[ORIGIN, i] * (role < OPEN)
        lasts[count] = i
        count += (role != OUT) & (role != HEAD) & (table[BEND, i] > node.low) & (node.high > 0)

    # In the order of the list, so that the powers can be vectorised.
    costs, gains, cuts = table[SPENT], table[PROFIT], table[STEEP]
    low_gains, high_gains, high_spent = table[LOW_GAIN], table[HIGH_GAIN], table[HIGH_SPENT]
    for k in range(count):
        i = lasts[k]
        costs[k], gains[k], cuts[k] = table[COST, i], table[GAIN, i], table[CUT, i]
        low_gains[k], high_spent[k] = 0.0, min(node.high, table[BEND, i])
    for k in range(count):
        high_gains[k] = partial_gain(items, high_spent[k] / costs[k], gains[k], cuts[k])
    for k in range(count if node.low > 0 else 0):
        low_gains[k] = partial_gain(items, node.low / costs[k], gains[k], cuts[k])
    return Lists(opens, members, count, stop, dropped)


@inlined
def last_profit(items: Items, k: int, low: float, multiplier: float) -> tuple[float, float]:
    """The profit of the `k`th of the possible lasts, and what it spends for that."""
    high = items.table[HIGH_SPENT, k]
    at_low = items.table[LOW_GAIN, k] - multiplier * low
    at_high = items.table[HIGH_GAIN, k] - multiplier * high
    return (at_high, high) if at_high > at_low else (at_low, low)


@inlined
def _pick_head(items: Items, lists: Lists, node: Node) -> tuple[float, int]:
    """Mark the best open items. Returns the toll, and the one that would replace any of them."""
    opens, profits = items.lists[ACTIVE, : lists.opens], items.table[PROFIT]
    picked, scratch, gainful = items.heads[PICKED], items.table[SCRATCH], 0
    for k in range(len(opens)):
        scratch[k] = profits[opens[k]]
        gainful += scratch[k] > 0
    fewest, most = node.fewest - lists.members, node.most - lists.members
    toll, ties = 0.0, 0
    limited = len(opens) > 0 and not fewest < gainful <= most
    if limited:
        ties = min(max(gainful, fewest), most)
        toll = ranked(scratch[: len(opens)], ties)
    for i in opens:
        picked[i] = profits[i] > toll
        ties -= picked[i]
    for i in opens[: len(opens) * limited]:
        if profits[i] == toll:
            if ties == 0:
                return toll, i
            picked[i], ties = 1, ties - 1
    return toll, NO_ITEM


@kernel
def _sample(items: Items, core: Core, lists: Lists, node: Node, multiplier: float) -> Sample:
    table, picked = items.table, items.heads[PICKED]
    active, profits = items.lists[ACTIVE, : lists.opens + lists.members], table[PROFIT]
    if lists.stop > core.first:
        prepare_factors(items, core.first, lists.stop, multiplier)
    for i in active:
        spent, steepness, value = table[COST, i], 0.0, table[GAIN, i] - table[ORIGIN, i]
        if table[RATE, i] > 0:
            _, spent, steepness, value = response(items, np.int64(i), multiplier)
        table[SPENT, i], table[STEEP, i], table[VALUE, i] = spent, steepness, value
        profits[i] = value + table[ORIGIN, i] - multiplier * spent
    toll, reserve = _pick_head(items, lists, node)

    # Of equal items the last must come right after the members, whence the rule for ties.
    last, chosen, last_spent, bonus = NO_ITEM, 0, 0.0, -math.inf if node.low > 0 else 0.0
    for k in range(lists.lasts):
        i = items.lists[LASTS, k]
        profit, spent = last_profit(items, k, node.low, multiplier)
        profit -= profits[i] - toll if picked[i] else 0.0
        if profit > bonus or (profit == bonus and last != NO_ITEM and picked[last]):
            last, chosen, last_spent, bonus = i, k, spent, profit
    if last_spent == 0:
        last = NO_ITEM
    elif picked[last]:
        picked[last] = 0
        if reserve != NO_ITEM:
            picked[reserve] = 1

    fixed = Sweep(multiplier, 0.0, 0.0, 0.0)
    if core.moving < core.first:
        fixed = sweep(items, PICKED, core.moving, core.first, multiplier)
    spent, slope, members = core.rigid.spent + fixed.spent + last_spent, fixed.slope, 0
    value = core.rigid.value + fixed.value + lists.dropped
    if last != NO_ITEM:
        value += table[LOW_GAIN if last_spent == node.low else HIGH_GAIN, chosen]
    for i in active:
        members += picked[i]
        spent += table[SPENT, i] * picked[i]
        slope += table[STEEP, i] * picked[i]
        value += table[VALUE, i] if picked[i] else -table[ORIGIN, i]
    bound = value + multiplier * (1 + ROUNDING - spent) if bonus > -math.inf else bonus
    return Sample(multiplier, bound, spent - 1, slope, members, last, last_spent, bonus, toll)


@kernel
def widest_difference(items: Items, core: Core, roles: Array) -> tuple[int, float]:
    """The dearest open item that only one of the heads `OVER` and `UNDER` has, and its cost."""
    costs, widest, cost = items.table[COST, core.first :], NO_ITEM, 0.0
    over, under = items.heads[OVER, core.first :], items.heads[UNDER, core.first :]
    for k in range(len(roles)):
        if (over[k] != under[k]) & (roles[k] == OPEN) & (costs[k] > cost):
            widest, cost = core.first + k, costs[k]
    return widest, cost


@kernel
def tighten(
    items: Items, core: Core, roles: Array, lists: Lists, node: Node, target: float
) -> tuple[Sample, Sample, Sample]:
    """Move the multiplier until the bound is down to `target`, or clearly cannot get there.

    Returns the latest sample, and the nearest that overspend and that do not. The bound is convex
    in the multiplier, with a kink wherever the choice of items changes.
    """
    over = under = latest = _no_sample()
    multiplier, stride = node.multiplier, 1.0
    for step in range(_STEPS):
        latest = _sample(items, core, lists, node, multiplier)
        if latest.bound <= target:
            break
        overspends = latest.excess > ROUNDING
        over, under = (latest, under) if overspends else (over, latest)
        copy_head(items, PICKED, OVER if overspends else UNDER, core.first, core.size)
        if not overspends and (latest.excess >= -ROUNDING or multiplier == 0):
            return latest, _no_sample(), under
        newton = abs(latest.excess) / latest.slope if step < 8 or step % 2 else math.inf
        if over.bound == math.inf or under.bound == math.inf:
            hopeful = 2 * (latest.bound - target) / abs(latest.excess)  # By the tangent.
            move = stride * min(max(hopeful, 0.05 * multiplier), multiplier + core.price)
            stride *= 3 if move < newton else 1
            multiplier = max(multiplier + math.copysign(min(move, newton), latest.excess), 0.0)
            continue
        width, swing = under.multiplier - over.multiplier, over.excess - under.excess
        meet = (over.bound - under.bound - under.excess * width) / swing  # Where the tangents do.
        floor, least = over.bound - over.excess * meet, min(over.bound, under.bound)
        jump = max(abs(over.spent - under.spent), widest_difference(items, core, roles)[1])
        # Branching needs two samples that differ mostly by a choice.
        if jump > _LARGE_SHARE * swing and least - floor < _LARGE_SHARE * (least - target):
            break
        move = meet if overspends else width - meet
        move = newton if newton < (move if jump else width) else move
        multiplier += math.copysign(move, latest.excess)
        if not over.multiplier < multiplier < under.multiplier:
            break
    return latest, over, under
