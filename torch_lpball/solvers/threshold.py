"""The dual start for 0 < p < 1: find the threshold, then the best value of the entry at it."""

import math

import torch
from torch import Tensor

from ..core.records import Solution, solved
from .last_entry import Choice, Support, choose_last
from .limits import EXCHANGE_GAIN, EXCHANGE_GAP, NEIGHBOURS
from .magnitudes import Magnitudes
from .pool import Pool, build_pool, sweep
from .roots import Curve, upper_root


def _leading_entries(pool: Pool, curve: Curve) -> tuple[Pool, Tensor, Tensor]:
    """Enough entries in order of their keys, their places, and a rank that the threshold is within.

    Most supports are small, so this takes the top few, and more only if those are not enough.
    """
    n, width = pool.key.shape[1], 64
    while True:
        if 4 * width < n:
            places = pool.key.topk(width, largest=False, sorted=False).indices.sort().values
            places = places.gather(1, pool.key.gather(1, places).argsort(stable=True))
        else:
            places = pool.key.argsort(stable=True)
        lead = pool.gather(places)
        lead = lead.only(lead.key < math.inf)
        useful = (lead.key < math.inf).sum(1, keepdim=True)
        limit = (lead.entry_cost(curve).cumsum(1) < 1).sum(1, keepdim=True).minimum(useful - 1)
        needed = (limit + NEIGHBOURS).clamp_max(places.shape[1] - 1)
        # Of entries that tie with its last one, `topk` may have left out any.
        end = lead.key[:, -1:]
        if places.shape[1] == n or ((lead.key.gather(1, needed) < end) | end.isinf()).all():
            break
        width *= 8
    enough = int(needed.max()) + 1
    return lead.map(lambda field: field[:, :enough]), places[:, :enough], limit


def _threshold_rank(pool: Pool, curve: Curve, limit: Tensor) -> Tensor:
    """The rank of the last entry: where the budget runs out, or else `limit`."""
    ranks = torch.arange(pool.key.shape[1], device=limit.device)
    low, high = torch.zeros_like(limit), limit
    for _ in range((len(ranks) - 1).bit_length()):
        middle = (low + high) // 2
        threshold = curve.entry_pull / pool.key.gather(1, middle)
        enough = sweep(pool.only(ranks <= middle), curve, threshold).spent >= 1
        low, high = torch.where(enough, low, middle + 1), torch.where(enough, middle, high)
        low = low.minimum(high)
    # If the entries before it suffice, the budget runs out on the upper root of the one before.
    head = sweep(pool.only(ranks < high), curve, curve.entry_pull / pool.key.gather(1, high))
    return high - (head.spent >= 1).long()


def _head_mask(pool: Pool, rank: Tensor, leaving: Tensor) -> Tensor:
    ranks = torch.arange(pool.key.shape[1], device=rank.device)
    return (ranks <= rank) & (ranks != leaving)


def _support(pool: Pool, curve: Curve, rank: Tensor, leaving: Tensor, last: Tensor) -> Support:
    """The entries up to `rank` but for `leaving` as the head, and `last` behind them."""
    return Support(pool.only(_head_mask(pool, rank, leaving)), pool.gather(last), curve)


def _exchange(
    pool: Pool, curve: Curve, rank: Tensor, best: Choice
) -> tuple[Choice, Tensor, Tensor]:
    """Try each neighbour before the threshold as the one to give way, to itself or to one after.

    Returns the best stationary choice, the rank that left the head, and the rank of the last entry.
    """
    steps = torch.arange(NEIGHBOURS + 1, device=rank.device)
    back, forward = torch.cartesian_prod(steps, steps)[1:].unbind(1)
    leaving = rank - back
    last = torch.where(forward == 0, leaving, rank + forward)
    valid = (leaving >= 0) & (last < (pool.key < math.inf).sum(1, keepdim=True))
    leaving, last = torch.where(valid, leaving, rank), torch.where(valid, last, rank)

    rows = torch.arange(len(rank), device=rank.device).repeat_interleave(len(back))
    trades = pool.take(rows), curve.take(rows), rank[rows], leaving.view(-1, 1), last.view(-1, 1)
    support = _support(*trades)
    choices = choose_last(support, plain=False)
    choices = choices._replace(value=choices.value.where(support.is_stationary(choices), math.inf))
    choices = Choice._make(field.view(leaving.shape) for field in choices)
    # Values count the head's loss from where the box alone puts it, and the head changes.
    whole = pool.gain(pool.cap)
    values = choices.value + whole.gather(1, leaving) - whole.gather(1, rank)
    margin = EXCHANGE_GAIN * whole.gather(1, rank)
    near_best = values <= values.amin(1, keepdim=True) + margin
    winner = near_best.byte().argmax(1, keepdim=True)
    choice = Choice._make(field.gather(1, winner) for field in choices._replace(value=values))
    better = choice.value < best.value - margin
    best = best.or_better(choice._replace(value=torch.where(better, choice.value, math.inf)))
    leaving, last = (r.gather(1, winner).where(better, rank) for r in (leaving, last))
    return best, leaving, last


def dual_start(problem: Magnitudes, boxed: bool, weighted: bool) -> Solution:
    """The nearest point on the plain ball, and a point close to it with weights or a box."""
    curve, top = Curve.of(problem.p), problem.a.amax(1, keepdim=True)
    pool, places, limit = _leading_entries(build_pool(problem, curve, top, boxed), curve)
    plain = not (boxed or weighted)
    rank = leaving = last = _threshold_rank(pool, curve, limit)
    support = _support(pool, curve, rank, leaving, last)
    choice, gap = choose_last(support, plain), torch.zeros_like(top)

    if not plain:
        head = sweep(support.head, curve, curve.entry_pull / support.last.key)
        # Otherwise the budget runs out between two thresholds, and the start is the optimum.
        at_jump = head.spent + support.last.entry_cost(curve) >= 1
        dual = torch.where(at_jump, head.lagrangian(curve.p, 0), math.inf)
        decrease = support.head.gain(pool.cap).sum(1, keepdim=True) - choice.value
        rows = (choice.value - dual > EXCHANGE_GAP * decrease)[:, 0].nonzero()[:, 0]
        if len(rows):
            so_far = Choice._make(field[rows] for field in choice)
            traded, *ranks = _exchange(pool.take(rows), curve.take(rows), rank[rows], so_far)
            choice = choice.replace(rows, traded)
            leaving, last = (rank.index_copy(0, rows, new) for new in ranks)
        gap = (choice.value - dual).clamp_min(0)

    a, reach, weight = (field.gather(1, places) for field in problem[:3])
    in_head = _head_mask(pool, rank, leaving)
    at_cap = choice.ratio == pool.cap.gather(1, last)
    # The ratio of the last entry may have underflowed; its cost has not.
    from_cost = (choice.spent * problem.gamma / weight.gather(1, last)) ** (1 / curve.p)
    use_ratio = (choice.ratio > 1e-50) & (rank > 0)
    last_value = torch.where(use_ratio, a.gather(1, last) * choice.ratio, from_cost)
    z = torch.where(in_head, a * upper_root(curve, choice.multiplier * pool.rate), 0)
    z = z.scatter(1, last, torch.where(at_cap, math.inf, last_value)).minimum(reach)
    z = torch.zeros_like(problem.a).scatter(1, places, z)

    stationary = _support(pool, curve, rank, leaving, last).is_stationary(choice)[:, 0]
    multiplier = choice.multiplier / curve.p * top / problem.gamma * top
    gap = (gap * top * top)[:, 0]
    return solved(z, multiplier=multiplier[:, 0], gap=gap, converged=stationary | plain)
