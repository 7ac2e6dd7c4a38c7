"""Weights, entries and budgets from all over the range of a double."""

import random
from fractions import Fraction

import pytest
import torch

from torch_lpball import project


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def l1_in_fractions(y, weight, gamma):
    """The weighted l1 projection of positive entries, without rounding."""
    y, weight = [*map(Fraction, y)], [*map(Fraction, weight)]
    spent = slope = multiplier = 0
    for a, w in sorted(zip(y, weight, strict=True), key=lambda entry: -entry[0] / entry[1]):
        spent, slope = spent + w * a, slope + w * w
        multiplier = max(multiplier, (spent - Fraction(gamma)) / slope)
    return [float(max(a - multiplier * w, 0)) for a, w in zip(y, weight, strict=True)]


@pytest.mark.parametrize(
    ("weight", "gamma", "expected"),
    [
        ([1e200, 1e200], 1.0, [1e-200, 0]),
        ([1e-200, 1e-200], 3e-200, [2, 1]),
        ([1e300, 1e-300], 1e-300, [0, 1]),
        ([1e300, 1e-300], 1.0, [1e-300, 2]),
    ],
)
def test_l1_with_extreme_weights(weight, gamma, expected):
    x = project(doubles([3, 2]), 1, gamma, weight=doubles(weight))
    torch.testing.assert_close(x, doubles(expected), rtol=1e-12, atol=0)


def test_l1_with_weights_over_any_range():
    draw = random.Random(0)
    for _ in range(300):
        spread = draw.choice([3, 100, 250])
        y = [10 ** draw.uniform(-20, 20) for _ in range(5)]
        weight = [10 ** draw.uniform(-spread, spread) for _ in y]
        gamma = draw.choice([a * w for a, w in zip(y, weight, strict=True)])
        gamma *= 10 ** draw.uniform(-20, 0)
        x = project(doubles(y), 1, gamma, weight=doubles(weight))
        expected = doubles(l1_in_fractions(y, weight, gamma))
        assert (x * doubles(weight)).sum() <= gamma * (1 + 1e-12)
        # Each entry is right to its own size, or to a share of the budget that rounding hides.
        allowed = 1e-12 * (expected + gamma / doubles(weight)).minimum(doubles(y))
        assert ((x - expected).abs() <= allowed).all(), (y, weight, gamma)
