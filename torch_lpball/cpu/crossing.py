"""Newton's method, inside a bracket, to where a head and a last entry together spend the budget."""

import math
from typing import NamedTuple

from ..solvers.limits import SPENDS_BUDGET
from .jit import inlined, kernel
from .lanes import LANES, maximum, minimum
from .pool import Pool, Sweep, multiplier_near, spending_near, sweep

_TOLERANCE = 1e-15  # On the spending, as a share of the budget.
_MAX_STEPS = 120
_LAST_STEP = 1e-7  # Newton's error after a relative step this small is rounding: no need to look.


class Split(NamedTuple):
    """A pool in which the head is known."""

    pool: Pool
    limit: float  # The head's rates are lower. The last entry, if there is one, has this rate.
    fold: float  # The multiplier at which the head's weakest entry reaches its fold.
    cost: float  # Of the last entry, were it kept whole.


class Point(NamedTuple):
    """A value of the last entry, with the head at the multiplier that this value implies."""

    ratio: float
    spent: float
    pace: float  # How fast the multiplier grows with `spent`.
    head: Sweep


@kernel
def head_at(split: Split, known: Sweep, multiplier: float) -> Sweep:
    """The head's totals: from the `known` ones if that is exact to rounding, or by a sweep."""
    if multiplier == known.multiplier == known.anchor:
        return known
    # The series converges up to the fold, so its third term is at most `reach` times its second.
    distance = abs(multiplier - known.anchor)
    reach = distance / minimum(abs(split.fold - known.anchor), known.anchor)
    if not (reach < 0.01 and known.slope * distance * known.steepening * distance * reach < 5e-14):
        return sweep(split.pool, multiplier, split.limit)
    step = multiplier - known.multiplier
    steeper = known.steepening * step
    mean_price = known.multiplier * (1 + steeper / 2) + step * (1 / 2 + steeper / 3)
    loss = known.loss + known.slope * step * mean_price / split.pool.curve.p
    slope, steepening = known.slope * (1 + steeper), known.steepening / (1 + steeper)
    spent = spending_near(known, multiplier)
    return Sweep(multiplier, spent, slope, steepening, loss, known.anchor)


@inlined
def lagrangian(p: float, head: Sweep, spent: float) -> float:
    """A lower bound on the head's loss when the last entry spends `spent`."""
    return head.loss + head.multiplier / p * (head.spent + spent - 1)


@inlined
def excess_at(point: Point) -> float:
    return point.head.spent + point.spent - 1


@inlined
def bound_at(split: Split, head: Sweep, ratio: float, spent: float) -> float:
    """A lower bound, from any sweep of the head, on its loss less the last entry's gain."""
    gain = split.cost / split.limit * ratio * (1 - 0.5 * ratio)
    return lagrangian(split.pool.curve.p, head, spent) - gain


@inlined
def pace_at(split: Split, ratio: float, share: float) -> float:
    """`Point.pace` where the last entry has `share = ratio**p` of its cost."""
    p = split.pool.curve.p
    bend = ratio / share / share if share > 0 else 0.0 ** (1 - 2 * p)
    return (1 - p - (2 - p) * ratio) * bend / (p * split.limit * split.cost)


@kernel
def point_at(split: Split, known: Sweep, ratio: float, share: float) -> Point:
    pull = (1 - ratio) * ratio / share if share > 0 else 0.0
    head = head_at(split, known, pull / split.limit)
    return Point(ratio, share * split.cost, pace_at(split, ratio, share), head)


@inlined
def _next_trial(current: float, newton: float, low: float, high: float, step: int) -> float:
    """Newton's proposal if it is safe, or else the middle of the bracket."""
    if newton == current:
        return current
    closed = high - low < math.inf
    if closed and (not low < newton < high or (step > 12 and step % 2 == 1)):
        return 0.5 * (low + high)
    return newton


@kernel
def settle(split: Split, head: Sweep, most: float, ceiling: float) -> tuple[Sweep, bool]:
    """Find the multiplier, up to `most`, at which the head alone spends the budget, or all it can.

    It gives up, returning False, if the head cannot shrink that far or would lose over `ceiling`.
    """
    low, high = -math.inf, math.inf
    for step in range(_MAX_STEPS):
        excess, multiplier = head.spent - 1, head.multiplier
        if lagrangian(split.pool.curve.p, head, 0.0) > ceiling:
            return head, False
        if abs(excess) <= _TOLERANCE or (excess < 0 and multiplier == 0):
            return head, True
        low, high = (multiplier, high) if excess > 0 else (low, multiplier)
        newton = minimum(maximum(multiplier_near(head, 1.0), 0.0), most)
        trial = _next_trial(multiplier, newton, low, high, step)
        if not low < trial < high:
            break
        head = head_at(split, head, trial)
    return head, abs(head.spent - 1) < SPENDS_BUDGET


@inlined
def _refined(split: Split, head: Sweep, spent: float) -> float:
    """A Newton step from `spent` with no sweep: it takes `head` as a parabola."""
    share = spent / split.cost
    ratio = share ** (1 / split.pool.curve.p)
    multiplier = (1 - ratio) * ratio / share / split.limit
    slope = head.slope * (1 + head.steepening * (multiplier - head.multiplier))
    growth = 1 - slope * pace_at(split, ratio, share)
    excess = spending_near(head, multiplier) + spent - 1
    return spent - excess / growth if 1 < growth < math.inf else spent


@inlined
def _nudged(p: float, point: Point, step: float) -> Point:
    """The crossing that is a tiny `step` of spending from `point`, to first order."""
    spent, ratio = point.spent + step, point.ratio * (1 + step / (point.spent * p))
    old = point.head
    multiplier, loss = maximum(old.multiplier + point.pace * step, 0.0), lagrangian(p, old, spent)
    head = Sweep(multiplier, 1 - spent, old.slope, old.steepening, loss, math.nan)
    return Point(minimum(ratio, 1.0), spent, point.pace, head)


@kernel
def cross(split: Split, point: Point, least: float, most: float, ceiling: float) -> Point:
    """Newton's iteration to an upward crossing with the last entry's spending in `[least, most]`.

    It ends on a limit if there is no crossing, and early if the Lagrangian passes `ceiling`.
    """
    p, spent, low, high = split.pool.curve.p, point.spent, -math.inf, math.inf
    for step in range(_MAX_STEPS):
        excess, head = excess_at(point), point.head
        if abs(excess) <= _TOLERANCE or bound_at(split, head, point.ratio, point.spent) > ceiling:
            break
        low, high = (spent, high) if excess < 0 else (low, spent)
        growth = 1 - head.slope * point.pace
        newton = spent - excess / growth if 0 < growth < math.inf else -excess * math.inf
        if least < newton < most:
            if abs(excess) < _LAST_STEP * p * minimum(spent * minimum(growth, 1 / _LAST_STEP), 1):
                return _nudged(p, point, -excess / growth)
            # A long step over many entries is worth improving before the sweep.
            if split.pool.size > 4 * LANES and abs(newton - spent) > 0.01 * p * spent:
                newton = _refined(split, head, newton)
        trial = _next_trial(spent, minimum(maximum(newton, least), most), low, high, step)
        if not low < trial < high:
            break
        spent, share = trial, minimum(trial / split.cost, 1.0)
        point = point_at(split, head, share ** (1 / p), share)
    return point
