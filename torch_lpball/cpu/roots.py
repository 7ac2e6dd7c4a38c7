"""The upper root of one coordinate, as a polynomial that is fitted once for each p.

A kept entry of magnitude `a` shrinks to `a * ratio`, where `ratio + pull * ratio**(p - 1) = 1`
and `pull = multiplier * p * weight * a**(p - 2)`. So `factor = ratio**(p - 1)` depends on the pull
alone, and gives both `ratio = 1 - pull * factor` and the cost `ratio**p = ratio * factor`.
The root ends at a fold with a square-root singularity, but it is analytic in
`depth = sqrt(1 - pull / fold_pull)`, where a short Chebyshev series reaches full precision.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .floats import Array, polynomial, power
from .jit import inlined, kernel
from .lanes import Column, Lanes, column, maximum, minimum, sqrt

TERMS = 22
_NODES = chebyshev.chebpts2(TERMS)
_TO_CHEBYSHEV = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1)))
_TO_MONOMIALS = np.array(
    [np.pad(chebyshev.cheb2poly(unit), (0, TERMS))[:TERMS] for unit in np.eye(TERMS)]
).T.copy()


class Curve(NamedTuple):
    """The landmarks of the upper root for one p."""

    p: float
    fold_ratio: float  # Where the upper and the lower root meet.
    fold_pull: float
    entry_ratio: float  # Where the upper root is exactly as good as zero.
    entry_pull: float
    exact: bool  # False for p near 1, where the polynomial is only a first guess.


@inlined
def entry_share(curve: Curve) -> float:
    """The share of its cost that an entry keeps at its own threshold, `entry_ratio**p`."""
    return curve.entry_ratio * curve.p / (2 - curve.p) / curve.entry_pull


@inlined
def share_at(curve: Curve, ratio: float) -> float:
    """`ratio**p`, without a power at the two landmarks."""
    if ratio == curve.fold_ratio:
        return ratio / (2 - curve.p) / curve.fold_pull
    return entry_share(curve) if ratio == curve.entry_ratio else ratio**curve.p


@kernel
def polish(curve: Curve, multiplier: float, rates: Column, factors: Column, count: int) -> None:
    """Bring `count` factors to full precision by Newton's method."""
    p = curve.p
    largest = (1 - curve.fold_ratio) / curve.fold_pull
    for _ in range(60):
        unsettled = 0
        for i in range(count):
            pull = minimum(curve.fold_pull, multiplier * rates[i])
            ratio = maximum(1 - pull * factors[i], curve.fold_ratio)
            target = power(ratio, p - 1)
            residual = target - factors[i]
            step = residual / maximum(1 - (1 - p) * pull * target / ratio, 1e-7)
            factors[i] = minimum(maximum(factors[i] + step, 1.0), largest)
            unsettled += abs(residual) > 2e-15
        if unsettled == 0:
            break


@kernel
def _multiply(matrix: Column, vector: Column, product: Column) -> None:
    for i in range(TERMS):
        total = 0.0
        for j in range(TERMS):
            total += matrix[i * TERMS + j] * vector[j]
        product[i] = total


@kernel
def fit_curve(p: float, coefficients: Array, scratch: Array) -> Curve:
    """Fill `coefficients` with the polynomial for `p`. `scratch` has room for twice as many."""
    fold, entry = (1 - p) / (2 - p), 2 * (1 - p) / (2 - p)
    fold_pull, entry_pull = (1 - fold) * fold ** (1 - p), p / (2 - p) * entry ** (1 - p)
    tangent = math.sqrt(2 * fold) / (2 - p)
    nodes, pulls, factors = column(_NODES, 0), column(scratch, 0), column(scratch, TERMS)
    for i in range(TERMS):
        depth = 0.5 + 0.5 * nodes[i]
        pulls[i] = 1 - depth * depth
        # From the parabola with the ratio's value and slope at the fold, and 1 at the other end.
        factors[i] = maximum((1 - fold - tangent * depth / (1 + depth)) / fold_pull, 1.0)
    factors[0] = fold ** (p - 1)
    curve = Curve(p, fold, fold_pull, entry, entry_pull, p < 0)
    polish(curve, fold_pull, column(scratch, 1), column(scratch, TERMS + 1), TERMS - 1)

    series = pulls
    _multiply(column(_TO_CHEBYSHEV, 0), factors, series)
    _multiply(column(_TO_MONOMIALS, 0), series, column(coefficients, 0))
    exact = abs(series[TERMS - 1]) + abs(series[TERMS - 2]) < 2e-14
    return Curve(p, fold, fold_pull, entry, entry_pull, exact)


@inlined
def depth_at(curve: Curve, multiplier: float, rate: Lanes) -> Lanes:
    """The polynomial's variable, stretched to [-1, 1]. A pull past the fold counts as the fold."""
    return sqrt(maximum(0.0, 4.0 - 4.0 * multiplier / curve.fold_pull * rate)) - 1.0


@inlined
def find_factors(
    curve: Curve, coefficients: Array, multiplier: float, rates: Array, factors: Array
) -> None:
    """The factor at each `pull = multiplier * rate`."""
    for i in range(len(rates)):
        factors[i] = depth_at(curve, multiplier, rates[i])
    for i in range(len(rates)):
        factors[i] = polynomial(column(coefficients, 0), TERMS, factors[i])
    if not curve.exact:
        polish(curve, multiplier, column(rates, 0), column(factors, 0), len(rates))
