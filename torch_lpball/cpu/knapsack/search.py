"""One search of one row: open a window, climb to a first point, branch and bound, write."""

import math
from typing import NamedTuple

from ..floats import Array
from ..jit import kernel
from ..roots import share_at
from ..row import Row
from .climb import NO_ITEM, Point, no_point, settle
from .core import find_core
from .items import (
    COST,
    CUT,
    FULL_COST,
    GAIN,
    ORIGIN,
    PLACE,
    RATE,
    REACH,
    ROUNDING,
    SIZE,
    SQUARE,
    TRIAL,
    Items,
    sweep,
)
from .relaxation import Node
from .result import write_point, write_reaches
from .tree import Tree, branch_and_bound, to_beat, try_head
from .window import Pool, open_window

TOLERANCE = 1e-11  # Of the decrease or of the objective, whichever is smaller.
NODE_WORK = 32  # A node counts as this much work, and one more for each item that it handles.
FEWEST_NODES = 12  # However much work they are.


class Space(NamedTuple):
    items: Items
    pool: Pool
    tree: Tree


class Report(NamedTuple):
    multiplier: float
    gap: float
    local: bool  # Whether the point is a local minimum.
    proven: bool  # Whether it is the global one.
    beats_clipping: bool  # Whether it is proven no worse than the projection without box, clipped.


@kernel
def _mark_seed(items: Items, size: int, seed: Array) -> tuple[int, float]:
    """Mark the head of a point as `TRIAL`, and return its last item with what that spends."""
    table, last, spent = items.table, NO_ITEM, 0.0
    for i in range(size):
        magnitude = min(abs(seed[items.lists[PLACE, i]]), table[REACH, i])
        bend = table[SIZE, i] * items.curve.fold_ratio if table[RATE, i] else table[REACH, i]
        items.heads[TRIAL, i] = magnitude >= bend
        if 0 < magnitude < bend:
            last, spent = i, table[COST, i] * (magnitude / table[REACH, i]) ** items.curve.p
    return last, spent


@kernel
def _mark_first(items: Items, size: int, count: int) -> None:
    for i in range(size):
        items.heads[TRIAL, i] = i < count


@kernel
def _clipping_waste(items: Items, size: int, top: float) -> float:
    """A lower bound on the budget that is lost by clipping the projection onto the plain ball."""
    table, waste = items.table, math.inf
    for i in range(size):
        if table[SIZE, i] == top:  # It keeps all that gamma buys, or else is past its fold.
            spent = table[FULL_COST, i] * share_at(items.curve, items.curve.fold_ratio)
            waste = min(waste, min(spent, 1.0) - table[COST, i])
    return waste if waste < math.inf else 0.0


@kernel
def _margin(items: Items, size: int, best: Point, rounding: float) -> float:
    """How much better than `best` a point must be to be looked for."""
    table, decrease, objective = items.table, best.value, -best.value
    for i in range(size):
        decrease += table[ORIGIN, i]
        objective += table[GAIN, i] - table[ORIGIN, i] + 0.5 * table[SQUARE, i] * table[CUT, i] ** 2
    return TOLERANCE * max(min(decrease, objective), 0.0) + rounding


@kernel
def search(
    space: Space, row: Row, top: float, horizon: int, work: int, seed: Array, x: Array
) -> Report:
    """Write to `x` the best point that `work` finds. It is no worse than `seed`, unless empty."""
    items = space.items
    window = open_window(items, space.pool, row, top, horizon, seed)
    size, head, units = window.size, window.head, window.units
    if size == 0:
        write_reaches(items, row, x)
        return Report(0.0, 0.0, True, True, True)

    # No entry outside the window makes a profit at this price, so `dual` bounds the whole row.
    _mark_first(items, size, head)
    priced = sweep(items, TRIAL, 0, head, window.threshold)
    if priced.spent > 1:  # The budget runs out between two thresholds, which leaves no gap.
        priced = settle(items, head, 1.0, window.threshold)
    price, dual = priced.multiplier, priced.value + priced.multiplier * (1 - priced.spent)
    rounding = ROUNDING * (4 * price + abs(priced.value))

    best = try_head(items, size, NO_ITEM, 0.0, price, no_point(), 0.0)
    if dual > best.value + rounding:
        _mark_first(items, size, head + 1)
        last, spent = _mark_seed(items, size, seed) if len(seed) else (NO_ITEM, 0.0)
        best = try_head(items, size, last, spent, price, best, rounding)
    margin = _margin(items, size, best, rounding)
    waste = 0.0 if len(row.weight) else _clipping_waste(items, size, top)

    found = dual  # A bound for the window.
    if dual > best.value + margin:
        gap = dual - best.value + margin
        core, best = find_core(items, size, price, gap, best, space.tree.roles)
        size, limit = core.size, max(work // (NODE_WORK + core.size - core.moving), FEWEST_NODES)
        root = Node(dual, price, 0.0, 1.0 if items.curve.p else 0.0, 0, size - core.first)
        best, found = branch_and_bound(items, space.tree, core, root, best, margin, limit)
    write_point(items, size, best, row, x)

    enough, bound = to_beat(best, 2 * margin), min(found, dual) if window.whole else dual
    beats_clipping = (window.covers and found <= enough) or dual - price * max(waste, 0.0) <= enough
    multiplier = (
        (best.multiplier if items.curve.p else price) * units.size / row.gamma * units.reach
    )
    gap = (max(bound - best.value, 0.0) + rounding) * units.size * units.reach
    return Report(multiplier, gap, best.local, bound <= enough, beats_clipping)
