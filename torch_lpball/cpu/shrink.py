"""From a pool and its threshold to the results of its entries."""

import math

from ..solvers.limits import OVERSPEND, ROUNDING
from .crossing import Split, settle
from .floats import Array, add_aside, round_down
from .jit import inlined, kernel
from .lanes import LANES, Lanes, copysign, fabs, load, maximum, repeated, store, total, where
from .last_entry import Choice, choose_last
from .pool import Pool, find_factors, sweep
from .threshold import Threshold, find_last


@inlined
def _rounded(magnitude: Lanes, value: Lanes, like: Array) -> Lanes:
    """The result for `value`, rounded towards zero so that it stays in the ball.

    The polynomial's last bits vary with the machine, so they must not cost a whole entry its
    value, nor a float32 its last place.
    """
    generous = magnitude * (1 + ROUNDING)
    rounded = round_down(magnitude if like.itemsize == 8 else generous, like)
    magnitude = where(generous < fabs(value), rounded, fabs(value))
    return copysign(magnitude, value) + 0.0  # The sum turns -0 into 0.


@kernel
def shrink_head(pool: Pool, multiplier: float, limit: float, scale: float, like: Array) -> float:
    """Put the head's upper roots, times `scale`, into `pool.factors`, and zeros for the others.

    Returns what the head spends without the scale.
    """
    find_factors(pool, multiplier)
    spent = lost = repeated(0.0)
    for i in range(0, pool.size, LANES):
        value, rate, factor = load(pool.values, i), load(pool.rates, i), load(pool.factors, i)
        ratio = maximum(1.0 - multiplier * rate * factor, pool.curve.fold_ratio)
        ratio = where(rate < limit, ratio, 0.0)
        spent, lost = add_aside(spent, lost, load(pool.costs, i) * ratio * factor)
        store(pool.factors, i, _rounded(fabs(value) * (ratio * scale), value, like))
    return total(spent + lost)


@kernel
def _choose(pool: Pool, found: Threshold) -> tuple[Choice, int]:
    """The nearest point, and which is its last entry, if it has one."""
    curve, limit, weakest, head = pool.curve, found.limit, found.weakest, found.head
    last, joined = find_last(pool, found) if found.at_entry else (-1, False)
    if joined or limit == math.inf:
        head, weakest = sweep(pool, head.multiplier, limit), limit if joined else weakest
    split = Split(pool, limit, curve.fold_pull / weakest, pool.costs[last] if last >= 0 else 0.0)
    if last < 0 or head.spent >= 1:
        # The budget runs out between two thresholds, where the Lagrangian's minimiser is feasible.
        head = settle(split, head, curve.entry_pull / weakest, math.inf)[0]
        return Choice(0.0, head.multiplier, 0.0, 0.0), last
    if head.spent > 0:
        return choose_last(split, head), last
    ratio = split.cost ** (-1 / curve.p)  # The last entry is the only one, and spends everything.
    return Choice(0.0, (1 - ratio) * ratio * split.cost / limit, 0.0, 1.0), last


@kernel
def shrink(pool: Pool, found: Threshold, gamma: float, like: Array) -> float:
    """Put the nearest point into `pool.factors`, in the dtype of `like`; return the multiplier.

    This is the feasibility guard too: a point that overspends is scaled.
    """
    choice, last = _choose(pool, found)
    p, scale = pool.curve.p, 1.0
    for again in (False, True):
        spent = choice.spent + shrink_head(pool, choice.multiplier, found.limit, scale, like)
        if again or not spent > 1 + OVERSPEND:
            break
        scale = spent ** (-1 / p)
    if choice.spent > 0:
        value = pool.values[last]
        # A ratio that small may have underflowed, but its cost has not.
        tiny = choice.ratio < 1e-50
        magnitude = (choice.spent * gamma) ** (1 / p) if tiny else abs(value) * choice.ratio
        pool.factors[last] = _rounded(scale * magnitude, value, like)
    return choice.multiplier
