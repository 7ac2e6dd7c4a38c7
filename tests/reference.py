"""Slow solvers that share no code and no shortcut with the library."""

import numpy as np
import torch
from numba import njit
from scipy.optimize import brentq


def objective(x, y):
    return (x.double() - y.double()).square().sum(-1) / 2


def cost(x, p, weight=1.0):
    x = x.double().abs()
    return (weight * torch.where(x > 0, x**p, 0)).sum(-1)


@njit
def _stationary_point(a, p, t):
    """The last of `a` at `t`, and the others on their upper roots, which bisection finds."""
    x = np.empty_like(a)
    x[-1], multiplier = t, (a[-1] - t) * t ** (1 - p)
    for i in range(len(a) - 1):
        low, high = a[i] * (1 - p) / (2 - p), a[i]
        for _ in range(56):
            x[i] = (low + high) / 2
            low, high = (
                (x[i], high) if (a[i] - x[i]) * x[i] ** (1 - p) > multiplier else (low, x[i])
            )
    return x


@njit
def spending(a, p, shares):
    return np.array([(_stationary_point(a, p, a[-1] * s ** (1 / p)) ** p).sum() for s in shares])


def exhaustive(y, p, gamma):
    """The least objective on the plain ball, over every support size and every stationary point."""
    a = np.sort(np.abs(np.asarray(y, dtype=np.float64)))[::-1]
    a, gamma = a[a > 0].copy(), float(gamma)
    if (a**p).sum() <= gamma:
        return 0.0
    shares = np.unique([np.linspace(0, 1, 60) ** k for k in (1, p, 4)])
    best = np.inf
    for size in range(1, len(a) + 1):
        kept, dropped = a[:size], (a[size:] ** 2).sum()
        if (kept**p).sum() <= gamma:
            best = min(best, dropped / 2)
            continue
        if ((kept[:-1] * (1 - p) / (2 - p)) ** p).sum() > gamma:
            break
        over = spending(kept, p, shares) > gamma
        for cell in np.flatnonzero(over[1:] != over[:-1]):
            share = brentq(
                lambda s, kept=kept: spending(kept, p, np.array([s]))[0] - gamma,
                *shares[cell : cell + 2],
                xtol=1e-25,
                rtol=1e-15,
                maxiter=999,
            )
            x = _stationary_point(kept, p, kept[-1] * share ** (1 / p))
            if (x**p).sum() <= gamma * (1 + 1e-13):  # Near p = 1 the spending leaps at zero.
                best = min(best, (((x - kept) ** 2).sum() + dropped) / 2)
    return best


@njit
def _add_entry(best, gains):
    """The best total for each number of steps of the budget, with one more entry to spend on."""
    result = best.copy()
    for used in range(len(gains)):
        target = result[used:]
        for k in range(len(target)):
            target[k] = max(target[k], np.int32(best[k] + gains[used]))
    return result


def best_decrease(y, p, gamma, weight, lower, upper, steps=6000):
    """By dynamic programming over the budget: how much nearer than zero a feasible point can be."""
    unit = float(y.square().sum()) / 2**31  # Whole numbers, rounded down, are several times faster.
    best, budgets = np.zeros(steps + 1, np.int32), np.linspace(0, gamma, steps + 1)
    for a, reach, w in torch.stack([y.abs(), y.clamp(lower, upper).abs(), weight], 1).tolist():
        x = (budgets / w) ** (1 / p)
        x = x[: np.searchsorted(x, reach) + 1].clip(max=reach)
        best = _add_entry(best, (x * (a - x / 2) / unit).astype(np.int32))
    return best[-1] * unit


def hard_rows(count, seed=0):
    """Small problems `(y, p, gamma)` with ties, heavy tails, and points barely outside."""
    rng = np.random.default_rng(seed)
    for case in range(count):
        n, p = rng.integers(1, 11), rng.choice([rng.uniform(0.05, 0.99), 0.05, 0.5, 0.55, 0.99])
        y = [
            rng.standard_normal(n),
            rng.standard_cauchy(n),
            rng.integers(1, 4, n) * rng.choice([-1.0, 1.0], n),
            1 + 10 ** rng.uniform(-6, -1) * rng.standard_normal(n),
            rng.lognormal(0, 3, n),
        ][case % 5]
        share = 1 - 10 ** rng.uniform(-4.5, -1) if case % 4 == 0 else rng.uniform(0.02, 1)
        yield torch.from_numpy(y), float(p), float(share * (np.abs(y) ** p).sum())


def attack_rows(count, seed=0, n=64):
    """Problems `(y, p, gamma, weight, lower, upper)` like those inside an attack."""
    generator = torch.Generator().manual_seed(seed)
    y = 0.4 * torch.randn(count, n, dtype=torch.float64, generator=generator)
    image, weight = torch.rand(2, count, n, dtype=torch.float64, generator=generator)
    p, gamma = torch.rand(2, count, dtype=torch.float64, generator=generator)
    return y, 0.2 + 0.6 * p, 1 + 5 * gamma, 0.5 + weight, -image, 1 - image


@njit
def _kept_values(a, reach, weight, p, pivot, t):
    """Every entry's largest stationary value, for the multiplier that puts `pivot` at `t`."""
    x = np.empty_like(a)
    multiplier = (a[pivot] - t) * t ** (1 - p) / weight[pivot]
    for i in range(len(a)):
        value, fold = a[i], a[i] * (1 - p) / (2 - p)
        for _ in range(60):  # Newton's method falls towards the upper root, if there is one.
            pull = multiplier * weight[i] * value ** (p - 1)
            slope = 1 - (1 - p) * pull / value
            lower = max(value - (value + pull - a[i]) / slope, fold) if slope > 0 else fold
            if not lower < value:
                break
            value = lower
        x[i] = min(value, reach[i])
    x[pivot] = t
    return x


@njit
def _total(values, subset):
    total = 0.0
    for i in range(len(values)):
        total += values[i] if subset >> i & 1 else 0.0
    return total


@njit
def _nearer(a, one, subset, other):
    """`one` on a `subset` of the entries if that is nearer to `a` than `other`, or else `other`."""
    x, lead = one.copy(), 0.0
    for i in range(len(a)):
        x[i] *= subset >> i & 1
        lead += (x[i] - other[i]) * ((a[i] - x[i]) + (a[i] - other[i]))
    return x if lead > 0 else other


@njit
def _spent(x, weight, p, subset):
    total = 0.0
    for i in range(len(x)):
        total += weight[i] * x[i] ** p if subset >> i & 1 else 0.0
    return total


@njit
def _best_point(a, reach, weight, p, gamma, ratios):
    n, best = len(a), 0 * a
    for subset in range(2**n):
        if _spent(reach, weight, p, subset) <= gamma * (1 + 1e-14):
            best = _nearer(a, reach, subset, best)
    for pivot in range(n if p else 0):
        grid = ratios * min(reach[pivot], (1.5 * gamma / weight[pivot]) ** (1 / p))
        left = _kept_values(a, reach, weight, p, pivot, 0.0)
        for t in grid:
            right = _kept_values(a, reach, weight, p, pivot, t)
            costs, hope = np.empty((2, n)), np.empty(n)
            for i in range(n):
                costs[0, i], costs[1, i] = weight[i] * left[i] ** p, weight[i] * right[i] ** p
                hope[i] = max(left[i], right[i]) * (1 + 1e-3)
            for subset in range(2**n):
                if not subset >> pivot & 1:
                    continue
                over = _total(costs[0], subset) > gamma
                if over == (_total(costs[1], subset) > gamma):
                    continue
                if _nearer(a, np.minimum(hope, a), subset, best) is best:
                    continue
                inside, outside = (right, left) if over else (left, right)
                for _ in range(60):
                    middle = (inside[pivot] + outside[pivot]) / 2
                    x = _kept_values(a, reach, weight, p, pivot, middle)
                    fits = _spent(x, weight, p, subset) <= gamma
                    inside, outside = (x, outside) if fits else (inside, x)
                best = _nearer(a, inside, subset, best)
            left = right
    return best


def nearest_point(y, p, gamma, weight, lower, upper):
    """A global minimiser, over every support and every stationary point on it, for a short row."""
    a, reach, weight = y.abs().numpy(), y.clamp(lower, upper).abs().numpy(), weight.numpy()
    x, live, p = np.where(weight == 0, reach, 0), (reach > 0) & (weight > 0), float(p)
    steps = np.linspace(0, 1, 41)[1:]
    ratios = np.unique([steps, steps ** (1 / max(p, 0.02)), 10 ** (30 * steps - 30)])
    x[live] = _best_point(a[live], reach[live], weight[live], p, float(gamma), ratios)
    return torch.from_numpy(x).copysign(y)


def excess(x, best, y):
    """How much farther `x` is than `best`, over the lesser of the objective and its decrease."""
    above = ((best - x) * ((y - x) + (y - best))).sum(-1) / 2
    scale = torch.minimum(objective(best, y), (best * (y - best / 2)).sum(-1))
    return above / scale.clamp_min(1e-300)


def wild_rows(count, seed=0, n=7):
    """Problems `(y, p, gamma, weight, lower, upper)` with ties, zeros, and many decades."""
    rng = np.random.default_rng(seed)

    def spread():
        decades = rng.choice([0.05, 0.3, 1, 3], (count, 1))
        values = 10 ** (decades * rng.uniform(-1, 1, (count, n)))
        return np.where(rng.random((count, 1)) < 0.2, rng.integers(1, 4, (count, n)), values)

    def sometimes(share, one, other, each=False):
        return np.where(rng.random((count, n if each else 1)) < share, one, other)

    y = (
        spread()
        * rng.choice([-1, 1], (count, n))
        * (np.arange(n) < rng.integers(2, 2 * n, (count, 1)))
    )
    weight = sometimes(0.3, 1.0, sometimes(0.02, 0.0, spread(), each=True))
    cap = sometimes(0.5, spread(), abs(y) * rng.uniform(0, 1.3, (count, n)))
    cap = sometimes(0.2, np.inf, sometimes(0.03, 0.0, cap, each=True))
    p = sometimes(
        0.3, rng.choice([0, 0.05, 0.5, 0.99], (count, 1)), rng.uniform(0.05, 0.95, (count, 1))
    )
    reach = np.minimum(abs(y), cap)
    costs = np.where(reach > 0, weight * reach**p, 0)
    # Budgets that some of the entries just miss are the hardest.
    some = (costs * sometimes(0.7, 1, 0, each=True)).sum(1, keepdims=True)
    whole, near = costs.sum(1, keepdims=True), 1 - 10 ** rng.uniform(-5, -1, (count, 1))
    share = sometimes(0.3, 10 ** rng.uniform(-3, 0, (count, 1)), rng.uniform(0, 1, (count, 1)))
    gamma = sometimes(0.25, near * some, share * whole)
    gamma = np.where(gamma > 0, gamma, 1.0)
    return tuple(map(torch.from_numpy, (y, p[:, 0], gamma[:, 0], weight, -cap, cap)))


def image_rows(count, noise, seed=0, n=3072):
    """A step `y` from a random 8-bit image, and the box `(lower, upper)` that keeps it an image."""
    generator = torch.Generator().manual_seed(seed)
    image = torch.randint(256, (count, n), generator=generator) / 255
    return noise * torch.randn(count, n, generator=generator), -image, 1 - image
