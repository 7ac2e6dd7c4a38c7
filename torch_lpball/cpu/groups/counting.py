"""p = 0 without weights: keep the groups that gain the most."""

import numpy as np

from ...solvers.limits import INSIDE
from ..floats import Array
from ..jit import entry_point, kernel
from ..l0 import find_cut
from ..row import Row, Sets, row_at
from .curve import SMALLEST_SQUARE
from .rank import is_inside, measure_groups, write_whole, write_zeros


@kernel
def _project_row(row: Row, group: int, gains: Array, squares: Array, x: Array) -> float:
    """The multiplier, or NaN to decline."""
    if not measure_groups(row, group, gains, squares):
        return np.nan
    if is_inside(row, 0.0, group):
        write_whole(row, x, 0, len(x))
        return 0.0
    cut, ties = find_cut(gains, int(row.gamma * (1 + INSIDE)))
    write_zeros(row, group, x)
    best_dropped = 0.0
    for place in range(len(gains)):
        if gains[place] >= cut and (gains[place] > cut or ties > 0):
            ties -= gains[place] == cut
            write_whole(row, x, place * group, (place + 1) * group)
        elif gains[place] > best_dropped:
            best_dropped = gains[place]
    return best_dropped if cut > SMALLEST_SQUARE else np.nan


@entry_point
def count_groups(
    y: Array,
    sets: Sets,
    group: int,
    x: Array,
    multipliers: Array,
    keys: Array,
    start: int,
    stop: int,
) -> None:
    """Project the rows from `start` to `stop` into `x`. `keys` is for work."""
    for r in range(start, stop):
        multipliers[r] = _project_row(row_at(y, sets, r), group, keys[0], keys[1], x[r])
