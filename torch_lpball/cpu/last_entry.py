"""The one-dimensional problem that the threshold search leaves.

The head sits on its upper roots. The next entry, the last one, may take any value. Stationarity
ties the multiplier to that value, so the stationary points are where the total spending crosses
the budget, and the minima are where it crosses upwards. docs/algorithm.md derives the search.
"""

import math
from typing import NamedTuple

from ..solvers.limits import FINEST_CELL, ROUNDING, SPENDS_BUDGET
from .crossing import (
    Point,
    Split,
    bound_at,
    cross,
    excess_at,
    lagrangian,
    pace_at,
    point_at,
    settle,
)
from .jit import inlined, kernel
from .lanes import maximum, minimum
from .pool import Sweep
from .roots import entry_share, share_at


class Choice(NamedTuple):
    """A feasible point."""

    value: float  # The head's loss less the last entry's gain.
    multiplier: float
    ratio: float  # Of the last entry.
    spent: float  # By the last entry.


@kernel
def _better(split: Split, best: Choice, point: Point) -> Choice:
    """Take `point` if it spends the budget, or nearly so at a charge, and is no worse."""
    miss, head = abs(excess_at(point)), point.head
    value = bound_at(split, head, point.ratio, point.spent) + head.multiplier * miss
    if point.spent < ROUNDING * min(split.cost, 1.0) and best.value < math.inf:
        return best  # The last entry would live on the rounding of the head, and zero is as good.
    if value <= best.value and miss < SPENDS_BUDGET:
        return Choice(value, head.multiplier, point.ratio, point.spent)
    return best


@inlined
def _eased(p: float, head: Sweep) -> Sweep:
    """The tangent's guess at the sweep that spends the budget, for a head that spends less.

    The slope only falls with the multiplier, so the guess's Lagrangian is still a lower bound.
    """
    multiplier = maximum(head.multiplier + (head.spent - 1) / head.slope, 0.0)
    more = head.slope * (head.multiplier - multiplier)
    saved = more * 0.5 * (head.multiplier + multiplier) / p
    return Sweep(multiplier, head.spent + more, head.slope, 0.0, head.loss - saved, math.nan)


@kernel
def _is_decided(split: Split, left: Point, right: Point, best: float) -> bool:
    """Whether the two ends of a cell of the lower root tell all there is to know about it.

    Across a cell the head's spending falls and its slope grows, and the pace has a single peak.
    """
    if left.head.spent + right.spent < 1 or right.head.spent + left.spent > 1:
        return True  # No crossing.
    if left.head.slope * minimum(left.pace, right.pace) > 1:
        return True  # Only falling.
    p = split.pool.curve.p
    peak, fastest = (1 - 2 * p) / (2 * (2 - p)), maximum(left.pace, right.pace)
    if left.ratio < peak < right.ratio:
        fastest = pace_at(split, peak, peak**p)
    if right.head.slope * fastest < 1:
        return True  # Only rising.
    # The bound from one sweep is concave along the lower root, so it is least at an end.
    for head in (left.head, right.head):
        at_left = bound_at(split, head, left.ratio, left.spent)
        if minimum(at_left, bound_at(split, head, right.ratio, right.spent)) > best:
            return True
    return False


@kernel
def _try_lower_root(split: Split, low: Sweep, high: Sweep, best: Choice) -> Choice:
    """Below the fold the spending can rise and fall several times: cover it with decided cells."""
    curve = split.pool.curve
    p, fold = curve.p, curve.fold_ratio
    left, end = point_at(split, low, 0.0, 0.0), point_at(split, high, fold, share_at(curve, fold))
    slack, stride = -excess_at(left) / split.cost, fold
    if slack > 0:  # The head leaves that much even when kept whole, so no crossing comes before it.
        share = minimum(0.999 * slack, share_at(curve, fold))
        left = point_at(split, left.head, share ** (1 / p), share)
    while left.ratio < fold:
        ratio = left.ratio + stride
        right = point_at(split, left.head, ratio, ratio**p) if ratio < fold else end
        stride = right.ratio - left.ratio
        fine = stride <= FINEST_CELL * fold and right.spent - left.spent <= FINEST_CELL * end.spent
        if not (fine or stride < 1e-300 or _is_decided(split, left, right, best.value)):
            stride *= 0.5
            continue
        if excess_at(left) < 0 <= excess_at(right):
            start = left if -excess_at(left) < excess_at(right) else right
            best = _better(split, best, cross(split, start, left.spent, right.spent, math.inf))
            stride = fold
        left, stride = right, 2 * stride
    return best


@kernel
def _is_hopeful(split: Split, low: Sweep, high: Sweep, best: float) -> bool:
    """Whether the bounds from two sweeps leave room on the lower root. `low` rules out zero."""
    curve = split.pool.curve
    fold = curve.fold_ratio
    at_fold = split.cost * share_at(curve, fold)
    if bound_at(split, low, fold, at_fold) > best:
        return False
    ratio, spent = fold / 8, at_fold * 0.125**curve.p
    beyond = minimum(bound_at(split, high, ratio, spent), bound_at(split, high, fold, at_fold))
    return minimum(bound_at(split, low, ratio, spent), beyond) <= best


@kernel
def choose_last(split: Split, head: Sweep) -> Choice:
    """The best value for the last entry. `head` is swept at its threshold, and is not empty."""
    curve, best = split.pool.curve, Choice(math.inf, 0.0, 0.0, 0.0)
    p, ratio, share = curve.p, curve.entry_ratio, entry_share(curve)
    upper = Point(ratio, share * split.cost, pace_at(split, ratio, share), head)
    # From the fold up, the spending rises: there is one crossing at most.
    at_fold, low = split.cost * share_at(curve, curve.fold_ratio), _eased(p, head)

    # Whichever of that and zero is likelier to win goes first, so that the other can give up early.
    upper_first = excess_at(upper) < 0.5 * upper.spent
    for on_upper_root in (upper_first, not upper_first):
        if on_upper_root:
            upper = cross(split, upper, at_fold, split.cost, best.value)
            best = _better(split, best, upper)
        elif not lagrangian(p, low, 0.0) > best.value:
            low, solved = settle(split, head, head.multiplier, best.value)
            if solved and lagrangian(p, low, 0.0) < best.value:
                best = Choice(lagrangian(p, low, 0.0), low.multiplier, 0.0, 0.0)
    if _is_hopeful(split, low, upper.head, best.value):
        best = _try_lower_root(split, low, upper.head, best)
    return best
