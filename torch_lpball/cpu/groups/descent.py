"""From the threshold search's point to a local minimum near the nearest."""

import math

from ...solvers.limits import NEIGHBOURS, OVERSPEND, STATIONARY
from ..floats import Array
from ..jit import inlined, kernel
from .curve import (
    ARC,
    ARCS,
    BEST,
    BEST_ARC,
    ENTRIES,
    RATE,
    THRESHOLD,
    Pool,
    best_arc,
    knot,
    lagrangian,
    on_arc,
    spot_at,
    steepness,
    top_knot,
)
from .head import Sweep
from .last import Best, choose_last

_WINDOW = 2 * NEIGHBOURS + 1
SUPPORTS = 2**_WINDOW + _WINDOW  # Rows of the scratch table: the supports, then the neighbours.
# Its columns. A support is a set of neighbours that change sides, as the bits of `_CHANGES`.
_REGRET, _SPENT, _STEEPNESS, _CHANGES, _LAST = range(5)
SUPPORT_FIELDS = 5
_TRIES = 3


@inlined
def _to_beat(best: Best) -> Best:
    """A move must win by more than rounding, so that ties stay as they are."""
    return Best(best.loss - OVERSPEND * best.price, best.price, -1)


@inlined
def _strain_loss(slack: float, price: float, steep: float) -> float:
    """The head's regret for spending `slack` more, if it is linear in the multiplier down to 0."""
    taken = min(slack, steep)
    return price * (0.5 * taken * taken / max(steep, 1e-30) + slack - taken)


@kernel
def _list_supports(
    pool: Pool, first: int, width: int, last: int, head: Sweep, gap: float, supports: Array
) -> int:
    """List the ways in which neighbours can change sides at a regret of less than `gap`."""
    supports[0, _REGRET], supports[0, _SPENT] = 0.0, head.spent
    supports[0, _STEEPNESS], supports[0, _CHANGES] = head.steepness, 0.0
    count = 1
    for rank in range(first, width):
        i, sign = pool.order[rank], -1.0 if rank < last else 1.0
        arc = best_arc(pool, i, head.price)
        kept = on_arc(pool, i, arc, head.price)
        regret = sign * (lagrangian(kept, head.price) - knot(pool, i, 0).loss)
        own = supports[2**_WINDOW + rank - first]
        own[_REGRET], own[_SPENT], own[_CHANGES], own[_LAST] = sign * regret, kept.cost, arc, kept.s
        for old in range(count):
            if supports[old, _REGRET] + regret < gap:
                supports[count, _REGRET] = supports[old, _REGRET] + regret
                supports[count, _SPENT] = supports[old, _SPENT] + sign * kept.cost
                supports[count, _STEEPNESS] = supports[old, _STEEPNESS] + sign * steepness(
                    pool.p, kept
                )
                supports[count, _CHANGES] = supports[old, _CHANGES] + (1 << (rank - first))
                count += 1
    return count


@kernel
def _estimate(
    pool: Pool, first: int, width: int, last: int, price: float, support: Array, neighbours: Array
) -> None:
    """Add to a support's regret what missing the budget costs, and choose its last group."""
    slack, steep = 1 - support[_SPENT], max(support[_STEEPNESS], 0.0)
    least, chosen = _strain_loss(slack, price, steep), -1
    for rank in range(first, width):
        if (rank < last) != (int(support[_CHANGES]) >> (rank - first) & 1):
            continue  # It is kept.
        chosen = rank if chosen < 0 else chosen
        i, share = pool.order[rank], slack / neighbours[rank - first, _SPENT]
        if 0 < share < 1 and slack > 0.5 * steep:  # Else the head takes the slack more cheaply.
            spot = spot_at(pool, i, neighbours[rank - first, _LAST] * math.pow(share, 1 / pool.p))
            regret = lagrangian(spot, price) - knot(pool, i, 0).loss
            regret += _strain_loss(slack - spot.cost, price, steep)
            regret -= (
                0.5 * steep * (price - spot.price) ** 2 / price
            )  # The head gives way a little.
            if regret < least:
                least, chosen = regret, rank
    support[_REGRET] += least
    support[_LAST] = chosen if chosen >= 0 else width - 1


@kernel
def exchange(
    pool: Pool, width: int, last: int, head: Sweep, dual: float, best: Best, supports: Array
) -> Best:
    """Rank the supports near the threshold by a quadratic model, and solve the likeliest few.

    `last` is the rank at the threshold, and `head` the totals of the ranks before it there.
    """
    first, neighbours = max(last - NEIGHBOURS, 0), supports[2**_WINDOW :]
    count = _list_supports(pool, first, width, last, head, best.loss - dual, supports)
    for n in range(count):
        _estimate(pool, first, width, last, head.price, supports[n], neighbours)
    for _ in range(_TRIES):
        likeliest, least = -1, 1.3 * (best.loss - dual)  # The model can be too gloomy.
        for n in range(count):
            changes = int(supports[n, _CHANGES])
            solved = changes == 0 and supports[n, _LAST] == last
            if supports[n, _REGRET] < least and not solved:
                likeliest, least = n, supports[n, _REGRET]
        if likeliest < 0:
            break
        for rank in range(first, width):
            kept = (rank < last) != (int(supports[likeliest, _CHANGES]) >> (rank - first) & 1)
            pool.table[pool.order[rank], ARC] = neighbours[rank - first, _CHANGES] if kept else 0
        found = choose_last(
            pool, width, pool.order[int(supports[likeliest, _LAST])], _to_beat(best)
        )
        best, supports[likeliest, _REGRET] = best if found.last < 0 else found, math.inf
    return best


@kernel
def _strained(pool: Pool, width: int, best: Best) -> int:
    """A group of the head that the multiplier pushes past the end of its arc, or else -1."""
    worst, most = -1, 1 + STATIONARY
    for rank in range(width - 1, -1, -1):
        i = pool.order[rank]
        arc = int(pool.table[i, BEST_ARC])
        low, high = knot(pool, i, 2 * arc), knot(pool, i, 2 * arc + 1)
        strain = best.price / low.price if arc and (low.s > 0 or pool.p < 1) else 0.0
        if 2 * arc + 1 < top_knot(pool, i):
            strain = max(strain, high.price / best.price if best.price > 0 else math.inf)
        if i == best.last:  # It is stationary unless it is held at an end.
            strain = 0.0
        if strain > most or strain == math.inf:
            worst, most = i, strain
    return worst


@kernel
def relieve(pool: Pool, width: int, best: Best) -> tuple[Best, bool]:
    """Trade between the last group and a strained one, until it is a local minimum or stuck."""
    table = pool.table
    for _ in range(50):
        other, last = _strained(pool, width, best), best.last
        if other < 0:
            return best, True
        above, own, before = max(table[last, BEST_ARC], 1), table[other, BEST_ARC], best.loss
        for rank in range(width):
            table[pool.order[rank], ARC] = table[pool.order[rank], BEST_ARC]
        for move in range(4):
            mover, new_last = (last, other) if move < 2 else (other, last)
            arc = above - move if move < 2 else own + 2 * move - 5
            if 0 <= arc <= table[mover, ARCS]:
                table[mover, ARC] = arc
                best = choose_last(pool, width, new_last, best)
        if not best.loss < before:
            break
    return best, False


@kernel
def are_equal(pool: Pool, i: int, j: int) -> bool:
    table = pool.table
    equal = table[i, THRESHOLD] == table[j, THRESHOLD] and table[i, RATE] == table[j, RATE]
    for k in range(ENTRIES, ENTRIES + 2 * pool.group if equal else 0):
        equal &= table[i, k] == table[j, k]
    return equal


@kernel
def put_equals_in_order(pool: Pool, width: int) -> None:
    """Among equal groups, the earlier gets the higher position."""
    table, order = pool.table, pool.order
    for rank in range(1, width):
        i = order[rank]
        for before in range(rank - 1, -1, -1):
            j = order[before]
            if table[j, THRESHOLD] != table[i, THRESHOLD]:
                break
            if are_equal(pool, i, j):
                if table[j, BEST] >= table[i, BEST]:
                    break
                table[i, BEST], table[j, BEST], i = table[j, BEST], table[i, BEST], j
