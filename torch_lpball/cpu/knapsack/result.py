"""From the best point to a row's result."""

from ...solvers.limits import OVERSPEND
from ..floats import Array, add_exactly
from ..jit import kernel
from ..lanes import from_bits, to_bits
from ..row import Row, weight_of
from ..write import write_clipped, write_dropped, write_entry
from .climb import NO_ITEM, Point
from .items import (
    BEST,
    COST,
    PLACE,
    REACH,
    ROUNDING,
    SIZE,
    SPENT,
    VALUE,
    WEIGHT,
    Items,
    affordable,
    cost_of,
    prepare_factors,
    response,
    root,
)


@kernel
def write_point(items: Items, size: int, point: Point, row: Row, x: Array) -> None:
    """Write the `BEST` head and the last item. If rounding overspends, the free ones give way."""
    table, marks = items.table, items.heads[BEST]
    magnitudes, costs, reaches, weights = table[VALUE], table[SPENT], table[REACH], table[WEIGHT]
    while size and not (marks[size - 1] or size - 1 == point.last):
        size -= 1
    prepare_factors(items, 0, size, point.multiplier)
    for i in range(size):
        ratio = max(1 - response(items, i, point.multiplier)[0], items.curve.fold_ratio)
        magnitudes[i] = min(table[SIZE, i] * ratio, reaches[i]) if marks[i] else 0.0
    if point.last != NO_ITEM:
        ratio = root(items, min(point.spent / table[COST, point.last], 1.0))
        magnitudes[point.last] = reaches[point.last] * ratio

    for i in range(size):
        costs[i] = cost_of(items, magnitudes[i], weights[i], row.gamma)
    spent = error = free = 0.0
    for i in range(size):
        spent, error = add_exactly(spent, error, costs[i] if magnitudes[i] else 0.0)
        free += costs[i] if 0 < magnitudes[i] < reaches[i] else 0.0
    scale = root(items, 1 - (spent - 1 + ROUNDING) / free) if spent > 1 + 0.5 * OVERSPEND else 1.0

    write_dropped(row, x)
    for i in range(size):
        if magnitudes[i]:
            magnitude = magnitudes[i] * scale if magnitudes[i] < reaches[i] else reaches[i]
            write_entry(row, x, items.lists[PLACE, i], magnitude)


@kernel
def write_reaches(items: Items, row: Row, x: Array) -> None:
    """For a row that is inside but for entries of which gamma buys next to nothing."""
    write_clipped(row, x)
    heaviest = 0 if len(row.weight) else to_bits(1.0)
    for weight in row.weight:
        heaviest = max(heaviest, to_bits(weight))
    least = affordable(items, row.gamma, from_bits(heaviest))
    for place in range(len(x)):
        if abs(x[place]) > least:
            reach = affordable(items, row.gamma, weight_of(row, place))
            if abs(x[place]) > reach:
                write_entry(row, x, place, reach)
