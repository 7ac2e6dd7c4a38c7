"""What a count of images can prove."""

import math
from statistics import NormalDist

CONFIDENCE = 0.95


def chance_of_at_least(hits: int, trials: int, rate: float) -> float:
    """The upper tail of the binomial distribution, for up to some hundreds of trials."""
    return sum(
        math.comb(trials, count) * rate**count * (1 - rate) ** (trials - count)
        for count in range(hits, trials + 1)
    )


def interval(hits: int, trials: int) -> list[float]:
    """Wilson's confidence interval for a share, which also holds near 0 and 1."""
    z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
    centre = hits + z**2 / 2
    radius = z * math.sqrt(hits * (trials - hits) / trials + z**2 / 4)
    low, high = (centre - radius) / (trials + z**2), (centre + radius) / (trials + z**2)
    return [low if hits else 0.0, high if hits < trials else 1.0]
