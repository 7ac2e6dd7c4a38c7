"""Which entries become items: the leading ones by threshold, found without ranking the rest."""

import math
from typing import NamedTuple

from ...solvers.limits import INSIDE
from ..floats import FRACTION_BITS, Array, add_exactly, round_down, smallest_positive
from ..jit import inlined, kernel, reduction
from ..lanes import from_bits, to_bits
from ..masks import list_in_range
from ..roots import entry_share
from ..row import Row
from .items import (
    COST,
    GAIN,
    ORIGIN,
    PLACE,
    REACH,
    SIZE,
    TRIAL,
    WEIGHT,
    Items,
    Units,
    affordable,
    cost_of,
    describe,
    gain_of,
    read_entries,
    sweep,
)
from .order import SORT_LISTS, ranked, sort_descending

# The pool is the entries above some magnitude. `Pool.values` begins as `Items.table` does.
_SPENT, _KEYS, _SPARE = range(3, POOL_VALUES := 6)
_POOLED, _LABELS = 0, 1
POOL_LISTS = 2 + SORT_LISTS

PADDING = 40  # Every row of work space has this many entries to spare.

_FIRST_FLOOR = 0.55  # Of the largest magnitude.
_EXTRA_GIANTS = 2  # How many more of the largest magnitudes are items than the head has members.


class Pool(NamedTuple):
    values: Array
    lists: Array


class Window(NamedTuple):
    size: int  # 0 if every entry fits at its reach.
    head: int  # This many items come before the one at which the budget runs out.
    threshold: float  # Of that one, or 0 if there is none.
    whole: bool  # Whether no entry that could be kept is left out.
    covers: bool  # Whether it has every entry that the projection without the box would keep.
    units: Units


@inlined
def _at_threshold(
    items: Items, size: float, reach: float, weight: float, gamma: float, units: Units
) -> tuple[float, float]:
    """An entry's threshold, and what it spends there."""
    magnitude = min(size * items.curve.entry_ratio, reach)
    spent = cost_of(items, magnitude, weight, gamma)
    useful = (reach > 0) & (weight > 0)
    return gain_of(size, magnitude, units) / spent if useful else 0.0, spent


@inlined
def _power_of_two(value: float) -> float:
    return from_bits(to_bits(min(max(value, 1e-300), 1e300)) >> FRACTION_BITS << FRACTION_BITS)


@kernel
def _lightest(weight: Array) -> float:
    """The least weight that is not zero."""
    least = to_bits(math.inf if len(weight) else 1.0)
    for i in range(len(weight)):
        least = min(least, to_bits(weight[i]) if weight[i] > 0 else least)
    return from_bits(least)


@kernel
def _list_above(
    items: Items, pool: Pool, count: int, gamma: float, units: Units, bar: float
) -> tuple[int, float]:
    """List the pool's entries whose threshold is above `bar`, and total what they spend there."""
    values, labels = pool.values, pool.lists[_LABELS]
    sizes, reaches, weights = values[SIZE], values[REACH], values[WEIGHT]
    keys, spent = values[_KEYS], values[_SPENT]
    for i in range(count):
        keys[i], spent[i] = _at_threshold(items, sizes[i], reaches[i], weights[i], gamma, units)
    listed, total = 0, 0.0
    for i in range(count):
        key = keys[listed] = keys[i]
        labels[listed] = i
        total += spent[i] if key > bar else 0.0
        listed += key > bar
    return listed, total


@kernel
def _admit(items: Items, pool: Pool, labels: Array, start: int, gamma: float, units: Units) -> None:
    """Make items, from `start` on, of some entries of the pool."""
    for i in range(len(labels)):
        items.lists[PLACE, start + i] = pool.lists[_POOLED, labels[i]]
        for field in (SIZE, REACH, WEIGHT):
            items.table[field, start + i] = pool.values[field, labels[i]]
        items.table[ORIGIN, start + i], items.heads[TRIAL, start + i] = 0.0, 1
    describe(items, start, start + len(labels), gamma, units)


@kernel
def _all_fit(items: Items, count: int) -> bool:
    total = error = 0.0
    for i in range(count):
        total, error = add_exactly(total, error, items.table[COST, i])
    return total <= 1 + INSIDE


@kernel
def _head_size(items: Items, keys: Array, most: int) -> int:
    """The first rank, or else `most`, at whose threshold the items up to it spend the budget."""
    low, high, under, over = -1, most, 1.0, 0.0
    for turn in range(most):
        if high - low == 1:
            break
        share = 0.5 if turn % 4 == 3 else under / (under + over) if over else 0.9
        rank = min(max(low + round(share * (high - low)), low + 1), high - 1)
        excess = sweep(items, TRIAL, 0, rank + 1, keys[rank]).spent - 1
        if excess < 0:
            low, under = rank, -excess
        else:
            high, over = rank, excess
    return high


@reduction
def _least_spent(items: Items, sizes: Array, smallest: float, gamma: float) -> float:
    """A lower bound on what plain entries spend at the threshold of the smallest.

    The share of its cost that an entry spends is concave in its pull, so it lies above the chord.
    """
    saving, total = 1 - entry_share(items.curve), 0.0
    least_cost = cost_of(items, smallest, 1.0, gamma)
    for i in range(len(sizes)):
        cost = cost_of(items, sizes[i], 1.0, gamma)
        total += cost * (1 - saving * (smallest / sizes[i]) ** 2 * (cost / least_cost))
    return total


@kernel
def _extras(
    items: Items, pool: Pool, count: int, giants: int, gamma: float, seed: Array
) -> tuple[int, bool]:
    """List the largest magnitudes and the entries of `seed`, unless they are marked as admitted.

    The budget that is left over goes to a large entry, however low its cap ranks it. Also tells
    whether the largest would use up the budget without the box.
    """
    sizes, scratch, labels = pool.values[SIZE], pool.values[_KEYS], pool.lists[_LABELS]
    cut, ties = math.inf, giants
    if giants:
        for i in range(count):
            scratch[i] = sizes[i]
        cut = ranked(scratch[:count], giants - 1)
        for i in range(count):
            ties -= sizes[i] > cut
    listed = seen = 0
    for i in range(count):
        tied = (sizes[i] == cut) & (ties > 0)
        giant, seeded = (sizes[i] > cut) | tied, len(seed) > 0 and seed[pool.lists[_POOLED, i]] != 0
        scratch[seen], labels[listed] = sizes[i], i
        listed += (giant | seeded) & (pool.values[REACH, i] > 0) & (pool.values[WEIGHT, i] > 0)
        seen, ties = seen + giant, ties - tied
    return listed, _least_spent(items, scratch[:seen], cut, gamma) > 1


@kernel
def open_window(
    items: Items, pool: Pool, row: Row, top: float, horizon: int, seed: Array
) -> Window:
    """Make items of the head, the `horizon` entries after it, and those that `_extras` lists."""
    gamma, lightest = row.gamma, _lightest(row.weight)
    means = affordable(items, gamma, lightest)
    units = Units(_power_of_two(top), _power_of_two(min(top, means)))
    keys, labels = pool.values[_KEYS], pool.lists[_LABELS]
    share = 0.0 if len(seed) or len(row.y) <= 2 * horizon else _FIRST_FLOOR
    while True:
        floor = max(round_down(share * top, row.y), smallest_positive(row.y))
        count = list_in_range(row.y, floor, top, len(row.y), pool.lists[_POOLED])
        if count + PADDING > items.table.shape[1]:
            raise OverflowError("the row needs more work space")
        listed, total = 0, 0.0
        if count >= horizon or share == 0:
            # No entry below the floor has a threshold above this.
            bar = _at_threshold(items, floor, means, lightest, gamma, units)[0] * (1 + 1e-9)
            read_entries(items, row, pool.lists[_POOLED, :count], pool.values)
            listed, total = _list_above(items, pool, count, gamma, units, bar if share else 0.0)
        if share == 0 or total * (listed - horizon) > listed:
            if share == 0 and total <= 1 + INSIDE:
                _admit(items, pool, pool.lists[_LABELS, :listed], 0, gamma, units)
                if _all_fit(items, listed):
                    return Window(0, 0, 0.0, True, True, units)
            sort_descending(keys[:listed], labels, pool.values[_SPARE], pool.lists[_LABELS + 1 :])
            most, total = 0, 0.0
            while most < listed and (total := total + pool.values[_SPENT, labels[most]]) < 1:
                most += 1
            if share == 0 or most + horizon <= listed:
                break
        share *= 0.0 if share < 1e-4 else share if total < 0.5 else min(0.8, 8 * share)

    _admit(items, pool, labels[: min(most + horizon, listed)], 0, gamma, units)
    head = _head_size(items, keys, most)
    size, threshold = min(head + horizon, listed), keys[head] if head < listed else 0.0
    for i in range(head):
        items.table[ORIGIN, i] = items.table[GAIN, i]
    if share == 0 and size == listed:
        return Window(size, head, threshold, True, True, units)

    for i in range(size):
        pool.values[REACH, labels[i]] = 0.0  # The mark for `_extras`.
    giants = 0 if len(row.weight) else min(head + _EXTRA_GIANTS, count)
    extras, covers = _extras(items, pool, count, giants, gamma, seed)
    _admit(items, pool, pool.lists[_LABELS, :extras], size, gamma, units)
    return Window(size + extras, head, threshold, False, covers, units)
