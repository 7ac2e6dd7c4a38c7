"""The threshold search: which entries survive, found by sweeps rather than by a sort.

At the multiplier `entry_pull / rate`, the entries with a lower rate are worth keeping. What they
spend grows with that rate: smoothly in the gaps between entries, and by a jump at each entry.
"""

import math
from typing import NamedTuple

from .jit import inlined, kernel
from .lanes import (
    LANES,
    from_bits,
    greatest,
    least,
    load,
    maximum,
    minimum,
    repeated,
    to_bits,
    total,
    where,
)
from .pool import Pool, Sweep, multiplier_near, spending_near, sweep
from .roots import entry_share

_TRUSTED_STEPS = 3  # After these, a search goes from entry to entry, and halves its bracket too.


class Threshold(NamedTuple):
    """Where the budget runs out."""

    limit: float  # The head is the entries with a lower rate. It is infinite if all may be kept.
    weakest: float  # The highest rate in the head, or 0 if it is empty.
    head: Sweep  # At the limit's multiplier.
    at_entry: bool  # Whether it runs out at an entry with that rate, rather than in a gap.


class Survey(NamedTuple):
    """The entries around a rate. Their costs are those at their own thresholds."""

    below: float  # The highest rate below it, or 0.
    above: float  # The lowest rate from it up, or infinity.
    cost_below: float
    tied_cost: float  # Of those that have this very rate.


@kernel
def _survey(pool: Pool, rate: float) -> Survey:
    below = cost_below = tied_cost = repeated(0.0)
    above = repeated(math.inf)
    for i in range(0, pool.size + 1, LANES):  # A blank too: it marks where the pool ends.
        rates, costs = load(pool.rates, i), load(pool.costs, i)
        below = maximum(below, where(rates < rate, rates, 0.0))
        above = minimum(above, where(rates < rate, math.inf, rates))
        cost_below += where(rates < rate, costs, 0.0)
        tied_cost += where(rates == rate, costs, 0.0)
    share = entry_share(pool.curve)
    return Survey(
        greatest(below), least(above), share * total(cost_below), share * total(tied_cost)
    )


@kernel
def _nearest_rate(pool: Pool, guess: float, low: float, high: float) -> float:
    """The entry's rate nearest to `guess` strictly between `low` and `high`, or NaN if none is."""
    guess = minimum(maximum(from_bits(to_bits(low) + 1), guess), high)
    near = _survey(pool, guess)
    has_below, has_above = low < near.below, near.above < high
    if has_below and (not has_above or guess / near.below <= near.above / guess):
        return near.below
    return near.above if has_above else math.nan


@kernel
def _predict(
    pool: Pool, head: Sweep, near: Survey, jump: float, growth: float
) -> tuple[float, bool]:
    """Where the budget would run out, were `head` a parabola and other entries near thresholds.

    That model is far cheaper than a sweep, so the secant method runs on it. `jump` is what one
    entry adds. The flag tells that the method has ended, at an entry or in a gap.
    """
    p, entry_pull = pool.curve.p, pool.curve.entry_pull
    swept = entry_pull / head.multiplier
    # How fast an entry's cost grows as it gets clear of its threshold.
    recovery = p * p / ((2 - p) * (1 - p))
    guess, excess = swept, head.spent + 0.5 * near.tied_cost - 1
    for _ in range(6):
        step = minimum(maximum(-excess / growth, -1.5), 1.5)
        guess *= (2 + step) / (2 - step)
        there = _survey(pool, guess)
        recovered = minimum(maximum(0.5 * recovery * (guess / swept - 1), -0.1), 0.1)
        budget = 1 - (there.cost_below - near.cost_below) * (1 + recovered)
        first = spending_near(head, entry_pull / there.below) - budget
        last = spending_near(head, entry_pull / there.above) - budget
        if first < 0 <= last:
            return entry_pull / multiplier_near(head, budget), True
        if -jump <= last < 0 or 0 <= first < jump:
            return there.above if last < 0 else there.below, True
        before, excess = excess, spending_near(head, entry_pull / guess) - budget
        growth = maximum(0.25 * growth, (excess - before) / step)
    return guess, False


@inlined
def _middle(low: float, high: float, guess: float) -> float:
    """The geometric middle of a closed bracket; in an open one, a stride past `guess`."""
    if low == 0:
        return 0.5 * minimum(high, guess)
    return 2 * maximum(low, guess) if high == math.inf else math.sqrt(low) * math.sqrt(high)


@kernel
def find_threshold(pool: Pool, guess: float, growth: float) -> Threshold:
    """Search from the rate `guess`, where the spending's slope in its logarithm is `growth`."""
    entry_pull, low, high = pool.curve.entry_pull, 0.0, math.inf
    found = Threshold(high, 0.0, Sweep(0.0, 0.0, 0.0, 0.0, 0.0, 0.0), False)
    rate, jump, step = _nearest_rate(pool, guess, low, high), 0.0, 0
    while low < rate < high:
        head, near = sweep(pool, entry_pull / rate, rate), _survey(pool, rate)
        here = Threshold(rate, near.below, head, False)
        if head.spent >= 1:
            if spending_near(head, entry_pull / near.below) < 1:
                return here
            high, found = rate, here
        elif head.spent + near.tied_cost >= 1:
            return Threshold(rate, near.below, head, True)
        elif spending_near(head, entry_pull / near.above) >= 1:
            return here
        else:
            low = rate

        jump, step = near.tied_cost if near.tied_cost > 0 else jump, step + 1
        rate, ended = _predict(pool, head, near, jump, growth)
        if step > _TRUSTED_STEPS and step % 2:
            rate = _middle(low, high, rate)
        if not (ended and step <= _TRUSTED_STEPS and low < rate < high):
            rate = _nearest_rate(pool, rate, low, high)
    return found if high < math.inf else Threshold(high, low, found.head, False)


@inlined
def is_within(found: Threshold, edge: float) -> bool:
    """Whether the budget runs out before an entry outside the pool could enter, to rounding."""
    return found.limit <= edge * (1 + 1e-13)


@kernel
def find_last(pool: Pool, found: Threshold) -> tuple[int, bool]:
    """The entry at which the budget runs out, and whether some of its ties have joined the head.

    Those that come before it do, by a rate that is lower in its last bit.
    """
    share, spent, last, joined = entry_share(pool.curve), found.head.spent, -1, False
    for i in range(pool.size):
        if pool.rates[i] == found.limit:
            if last >= 0:
                pool.rates[last], joined = from_bits(to_bits(found.limit) - 1), True
            last, spent = i, spent + share * pool.costs[i]
            if spent >= 1:
                break
    return last, joined
