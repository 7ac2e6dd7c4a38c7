"""The entry point for 0 < p <= 1."""

import math

from ..floats import Array
from ..jit import entry_point, kernel
from ..row import Row, Sets, own_or_shared, row_at
from .curve import Pool
from .rank import bound_thresholds, is_inside, measure_groups, write_whole
from .threshold import Space, fill_pool, search, write_found

Report = tuple[float, float]  # The multiplier and the gap. A gap that is NaN declines the row.


@kernel
def _project_row(pool: Pool, row: Row, space: Space, x: Array) -> Report:
    if row.gamma == 0 or not measure_groups(row, pool.group, space.keys[0], space.keys[1]):
        return 0.0, math.nan
    if is_inside(row, pool.p, pool.group):
        write_whole(row, x, 0, len(x))
        return 0.0, 0.0
    bound_thresholds(row, pool.p, space.keys[0], space.keys[1])
    count, last = fill_pool(pool, row, space)
    if count == 0:
        return 0.0, math.nan
    found = search(pool, count, last, space.scratch)
    return found.best.price / row.gamma, write_found(pool, row, found, x)


@entry_point
def project_groups(
    y: Array, p: Array, sets: Sets, x: Array, reports: Array, space: Space, start: int, stop: int
) -> None:
    """Project the rows from `start` to `stop` into `x`."""
    for r in range(start, stop):
        pool = Pool(
            space.table, space.order, space.columns, p[own_or_shared(p, r)], len(space.pieces_order)
        )
        reports[0, r], reports[1, r] = _project_row(pool, row_at(y, sets, r), space, x[r])
