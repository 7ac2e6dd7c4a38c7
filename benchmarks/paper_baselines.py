"""Two ways to project by bisection on the multiplier, for comparison with IRBP."""

import warnings
from collections.abc import Callable

import numpy as np

from torch_lpball import lp_cost, prox
from torch_lpball.core.extras import require

newton = require("scipy.optimize", "examples").newton

TOLERANCE = 1e-8


def root_search(y: np.ndarray, p: float, gamma: float, per_entry: bool = False) -> np.ndarray:
    """The paper's RS: each entry solves its stationarity equation, or is zero if Newton fails.

    A failed search returns its last point, which may be outside the ball. With `per_entry`, SciPy
    is called for each equation rather than for all at once.
    """
    a, rng = np.abs(y), np.random.default_rng(0)
    roots = np.vectorize(_one_root, otypes=[float]) if per_entry else _all_roots
    low, high = 1e-15, _last_multiplier(a, p)
    z = np.zeros_like(a)
    while high - low >= 1e-10:
        multiplier = (low + high) / 2
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Most equations have no root.
            z = roots(rng.uniform((2 - 2 * p) / (2 - p) * a, a), a, p, multiplier)
        excess = (z**p).sum() - gamma
        if abs(excess) / len(y) < TOLERANCE:
            break
        low, high = (multiplier, high) if excess > 0 else (low, multiplier)
    return np.sign(y) * z


def dual_bisection(y: np.ndarray, p: float, gamma: float) -> np.ndarray:
    """The minimiser of the Lagrangian at the least multiplier that puts it in the ball.

    The idea is from Won, Lange and Xu, Optimization Letters 17, 2023.
    """
    low, high = 0.0, _last_multiplier(np.abs(y), p)
    inside, candidates = np.zeros_like(y), np.arange(len(y))
    while high - low > 1e-10 * high:
        multiplier = (low + high) / 2
        x = prox(y[candidates], p, multiplier)
        if lp_cost(x, p) > gamma:
            low, candidates = multiplier, candidates[x != 0]  # A zero stays zero from here up.
        else:
            high, inside[candidates] = multiplier, x
    return inside


def _last_multiplier(a: np.ndarray, p: float) -> float:
    """Above this multiplier no entry's equation has a root."""
    return (a.max() * (1 - p) / (2 - p)) ** (2 - p) / (p * (1 - p))


def _equation(a: np.ndarray | float, p: float, multiplier: float) -> dict[str, Callable]:
    return {
        "func": lambda z: z - a + multiplier * p * z ** (p - 1),
        "fprime": lambda z: 1 + multiplier * p * (p - 1) * z ** (p - 2),
    }


def _all_roots(start: np.ndarray, a: np.ndarray, p: float, multiplier: float) -> np.ndarray:
    try:
        found = newton(x0=start, full_output=True, **_equation(a, p, multiplier))
    except RuntimeError:  # SciPy's way to say that every equation failed.
        return np.zeros_like(a)
    return np.where(found.converged & (found.root > 0), found.root, 0)


def _one_root(start: float, a: float, p: float, multiplier: float) -> float:
    try:
        return max(newton(x0=start, **_equation(a, p, multiplier)), 0)
    except RuntimeError:
        return 0
