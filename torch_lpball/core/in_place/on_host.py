"""Balls whose every entry goes to the host: small ones, and those with p > 1, where all survive."""

import numpy as np
import torch
from torch import Tensor

from ...solvers.limits import INSIDE
from ...solvers.prox import proximal_map
from ...solvers.rounding import round_towards_zero
from . import reading
from .host import Array, fetch, send, solve, solve_repeated
from .lines import Lines
from .pieces import Batch, Piece
from .rounding import Rounding
from .summary import MOMENTS, Grid

_MOST_SUMMARISED_P = 16  # Beyond it, the weights of the stand-ins would leave the range of floats.


def project_to_budgets(batch: Batch, p: float, rounding: Rounding) -> None:
    """The pipeline solves each ball as one row, or else its summary over the ranks."""
    points = [piece.point(batch.dtype) for piece in batch.pieces]
    arrays = fetch(points)
    if batch.ranks.groups:
        each_result = _sharded_convex(batch, arrays, p)
    else:
        each_result = []
        for own, gamma in zip(batch.members, batch.sizes, strict=True):
            joined = arrays[own][0] if len(arrays[own]) == 1 else np.concatenate(arrays[own])
            results = torch.from_numpy(solve(joined[None], p, float(gamma))[0])
            each_result += results.split([len(array) for array in arrays[own]])
    for piece, result, point in zip(batch.pieces, each_result, points, strict=True):
        if len(result):
            piece.store(send(rounding(result[None], piece.weight.dtype), point.device), point)


def _sharded_convex(batch: Batch, arrays: list[Array], p: float) -> list[Tensor]:
    """Each piece's projection for p > 1. Costs are in units of the ball's largest magnitude."""
    tops = np.where(batch.tops > 0, batch.tops, 1)
    with np.errstate(divide="ignore", over="ignore"):
        gammas = np.exp(np.log(batch.sizes) - p * np.log(tops))
    scaled = [np.abs(a, dtype=float) / tops[i] for a, i in zip(arrays, batch.owners, strict=True)]
    outside = batch.total([(a**p).sum() for a in scaled]) > gammas * (1 + INSIDE)
    if p > _MOST_SUMMARISED_P or (outside & (gammas < 1e-100)).any():
        results = _from_gathered(batch, arrays, p)
    else:
        multipliers = np.where(outside, _multipliers(batch, arrays, tops, gammas, p), 0)
        exponent, *_ = lams = torch.from_numpy(np.append(p, multipliers))
        shrunk = [
            proximal_map(torch.from_numpy(a), exponent, lams[1 + ball], p).numpy()
            for a, ball in zip(scaled, batch.owners, strict=True)
        ]
        spent = np.maximum(batch.total([(x**p).sum() for x in shrunk]), gammas)
        results = [
            x * (tops[i] * (gammas[i] / spent[i]) ** (1 / p)) if outside[i] else np.abs(array)
            for x, array, i in zip(shrunk, arrays, batch.owners, strict=True)
        ]
    signed = (torch.from_numpy(np.copysign(*pair)) for pair in zip(results, arrays, strict=True))
    return [round_towards_zero(result, batch.dtype) for result in signed]


def _multipliers(batch: Batch, arrays: list[Array], tops: Array, gammas: Array, p: float) -> Array:
    spoken = [i for i, speaks in enumerate(batch.speaking) if speaks]
    lines = Lines([Piece.of(torch.from_numpy(arrays[i])) for i in spoken], batch.dtype)
    grid = Grid.of(tops, batch.dtype, bits=9)
    balls = lines.spread(np.array(batch.owners)[spoken])
    multipliers = np.zeros(len(tops))
    for ball, sums in enumerate(batch.ranks.sum(reading.summarise(lines, grid, balls, MOMENTS))):
        _, values, masses, *_ = grid.stand_ins(ball, sums)
        if len(values):
            multipliers[ball] = solve_repeated(values / tops[ball], masses, p, gammas[ball])[1]
    return multipliers


def _from_gathered(batch: Batch, arrays: list[Array], p: float) -> list[Array]:
    """Equal magnitudes have equal results, so the order in which they arrive does not matter."""
    spoken = [np.abs(a[: None if s else 0]) for a, s in zip(arrays, batch.speaking, strict=True)]
    results = []
    joined = batch.ranks.join([np.concatenate(spoken[own]) for own in batch.members])
    for own, gamma, magnitudes in zip(batch.members, batch.sizes, joined, strict=True):
        magnitudes.sort()
        projected = solve(magnitudes[None], p, float(gamma))[0]
        results += [projected[magnitudes.searchsorted(np.abs(array))] for array in arrays[own]]
    return results
