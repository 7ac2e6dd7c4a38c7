"""Brute force for a few groups in a box, which shares no code and no theory with the library.

It uses one fact: the nearest point of the box with a given norm is `clip(s * y)` for some `s`.
Shapes are `(rows, groups, entries)`, and `(rows, groups)` for weights.
"""

import itertools

import numpy as np
import torch
from numba import njit


@njit
def _gain(a, reach, norm):
    """One group's gain at a norm. Scale the free entries to it, and clip, until none is over."""
    scale, gain = 0.0, 0.0
    for _ in range(len(a) + 1):
        free = capped = 0.0
        for k in range(len(a)):
            over = scale * a[k] >= reach[k]
            free, capped = free + (not over) * a[k] ** 2, capped + over * reach[k] ** 2
        if free > 0:
            scale = max(scale, (max(norm**2 - capped, 0.0) / free) ** 0.5)
    for k in range(len(a)):
        x = min(scale * a[k], reach[k])
        gain += x * (a[k] - x / 2)
    return gain


@njit
def _gains(a, reach, weight, p, budgets):
    gains = np.full(budgets.shape, -np.inf)
    for i in range(len(a)):
        for j in range(budgets.shape[1]):
            if budgets[i, j] >= 0:
                gains[i, j] = _gain(
                    a[i], reach[i], min((budgets[i, j] / weight[i]) ** (1 / p), 1e99)
                )
    return gains


def _best_split(gains, steps):
    """By dynamic programming: how many of `steps` each group takes, and their total gain."""
    taken = np.arange(gains.shape[1])
    left = np.arange(steps + 1)[:, None] - taken
    best, choices = np.zeros(steps + 1), []
    for own in gains:
        totals = np.where(left >= 0, best[left.clip(0)] + own, -np.inf)
        best = totals.max(1)
        choices.append(totals.argmax(1))
    split = []
    for choice in reversed(choices):
        split.insert(0, choice[steps - sum(split)])
    return np.array(split), best[steps]


def _best_decrease(a, reach, weight, p, gamma, steps=240):
    """Search a grid of budgets, then finer and finer grids around its best point."""
    step = gamma / steps
    budgets = np.tile(step * np.arange(steps + 1), (len(a), 1))
    split, best = _best_split(_gains(a, reach, weight, p, budgets), steps)
    centre = step * split
    for _ in range(16):
        step /= 4
        budgets = centre[:, None] + step * np.arange(-12, 13)
        split, best = _best_split(_gains(a, reach, weight, p, budgets), 12 * len(a))
        centre = budgets[np.arange(len(a)), split]
        centre[centre.argmax()] += gamma - centre.sum()
    return best


def best_decrease(y, p, gamma, weight, lower, upper):
    """How much nearer than zero the best feasible point that the search finds is, for each row."""
    a, reach, best = y.abs().numpy(), y.clamp(lower, upper).abs().numpy(), []
    for row, (q, budget) in enumerate(torch.stack([p, gamma], 1).tolist()):
        w = weight[row].numpy()
        if q == 0:
            masks = np.array(list(itertools.product([0, 1], repeat=len(w))))
            gains = (reach[row] * (a[row] - reach[row] / 2)).sum(1)
            best.append((masks[masks @ w <= budget] @ gains).max())
        else:
            best.append(_best_decrease(a[row], reach[row], w, q, budget))
    return torch.tensor(best, dtype=torch.float64)


def best_nudge(x, y, p, weight, lower, upper, size):
    """The most that moving a little of the budget from one group to another gains, for each row."""
    a, reach, best = y.abs().numpy(), y.clamp(lower, upper).abs().numpy(), []
    for row, spent in enumerate((weight * x.norm(dim=2) ** p[:, None]).numpy()):
        budgets = spent[:, None] + size * spent.sum() * np.array([0.0, -1, 1])
        now, less, more = _gains(a[row], reach[row], weight[row].numpy(), float(p[row]), budgets).T
        moves = (less - now)[:, None] + (more - now)
        best.append(moves[~np.eye(len(spent), dtype=bool)].max())
    return torch.tensor(best, dtype=torch.float64)


def decrease(x, y):
    x, y = x.double().flatten(1), y.double().flatten(1)
    return (x * (y - x / 2)).sum(1)


def spending(x, p, weight):
    norms = x.double().norm(dim=2)
    return (weight * torch.where(norms > 0, norms ** p[:, None], 0)).sum(1)


def general_rows(count, groups, entries, seed=0, p=(0.05, 0.95)):
    """Problems `(y, p, gamma, weight, lower, upper)` whose numbers span up to four decades."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(count, *shape, dtype=torch.float64, generator=generator)

    def spread(*shape):
        return 10 ** (4 * uniform(*(1 for _ in shape)) ** 2 * (uniform(*shape) - 0.5))

    y = spread(groups, entries) * (2 * uniform(groups, entries) - 1)
    lower, upper = (spread(groups, entries) * uniform(groups, entries) for _ in range(2))
    lower, weight = -lower * (uniform(groups, entries) > 0.1), spread(groups)
    p = p[0] + (p[1] - p[0]) * uniform()
    return y, p, uniform() * spending(y.clamp(lower, upper), p, weight), weight, lower, upper
