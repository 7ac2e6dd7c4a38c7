"""IRBP, Algorithm 1 of Yang, Wang and Wang (JMLR 23, 2022), for a batch of rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.records import Solution, solved
from .magnitudes import Magnitudes
from .rounding import norm
from .weighted_l1 import weighted_l1
from .working_set import Live, WorkingSet

_LEAST_ROOM = 1e-3  # The share of gamma that a start must leave for eps.


class Settings(NamedTuple):
    """The paper's parameters; `trigger` is its M."""

    tol: float
    max_iter: int
    tau: float = 1.1
    trigger: float = 100.0
    relative: bool = False  # Divide the residual alpha by `sum(a * z)`, where the paper has n.


def run_irbp(
    problem: Magnitudes,
    z: Tensor,
    log_eps: Tensor,
    settings: Settings,
    callback: Callable[[int, Tensor], None] | None = None,
) -> Solution:
    """Iterate from `z`, each row until its own stop. eps would underflow, hence its log."""
    n, k = z.shape[1], 0
    multipliers = torch.zeros_like(problem.gamma)
    iterations = torch.zeros_like(multipliers[:, 0], dtype=torch.long)
    state, rows = WorkingSet(problem, z, log_eps), torch.arange(len(z), device=z.device)
    live = state.live(rows)
    first_error, _ = _error(live.problem, live.z, multipliers, n, settings)
    tolerance = settings.tol * first_error.clamp_min(1)

    while len(rows) and k < settings.max_iter:
        live = state.live(rows)
        weights, budget = _linearise(live)  # Step 3.
        z, multiplier = weighted_l1(live.problem, weights, budget)  # Step 4.
        if (multiplier < live.idle_ratio).any():
            state.widen()
            continue
        k += 1
        error, beta = _error(live.problem, z, multiplier, n, settings)

        step = z - live.z  # Step 5.
        small_step = norm(step) * norm(weights.where(step != 0, 0)) ** settings.tau
        log_theta = beta.clamp(1e-300, k**-0.5).log() / live.problem.p
        state.advance(rows, z, log_theta.where(small_step <= settings.trigger, 0))

        multipliers[rows], iterations[rows] = multiplier, k
        rows = rows[~(error <= tolerance[rows])[:, 0]]
        if callback is not None:
            callback(k, state.iterate())

    converged = torch.ones_like(iterations, dtype=torch.bool).index_fill(0, rows, False)
    return solved(
        state.iterate(), multiplier=multipliers[:, 0], iterations=iterations, converged=converged
    )


def _linearise(live: Live) -> tuple[Tensor, Tensor]:
    """The weights (w) and the budget (gamma^k) of the l1 ball that fits inside at `live.z`."""
    weight, p, gamma = live.problem.weight, live.problem.p, live.problem.gamma
    log_smoothed = torch.logaddexp(live.z.log(), live.log_eps)
    weights = torch.where(weight > 0, weight * p * torch.exp((p - 1) * log_smoothed), 0)
    smoothed_cost = weight * torch.exp(p * log_smoothed)
    # The budget as a sum of two terms that are not negative: a plain difference can be.
    slack = (gamma - live.idle_cost - smoothed_cost.sum(1, keepdim=True)).clamp_min(0)
    return weights, slack + torch.where(live.z > 0, weights * live.z, 0).sum(1, keepdim=True)


def _error(
    problem: Magnitudes, z: Tensor, multiplier: Tensor, n: int, settings: Settings
) -> tuple[Tensor, Tensor]:
    """The larger of the residuals of stationarity (alpha) and of the budget (beta), and beta."""
    cost = problem.cost(z)
    pull = (problem.a - z) * z - multiplier * problem.p * cost
    alpha = torch.where(z < problem.reach, pull, pull.clamp_max(0)).abs().sum(1, keepdim=True)
    scale = (problem.a * z).sum(1, keepdim=True).clamp_min(1e-300) if settings.relative else n
    beta = (cost.sum(1, keepdim=True) - problem.gamma).abs()
    return (alpha / scale).maximum(beta), beta


def is_stationary(problem: Magnitudes, z: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """Which rows of a start are stationary already, and the multipliers that fit them best."""
    free = z < problem.reach
    pull = ((problem.a - z) * z * free).sum(1, keepdim=True)
    cost = (problem.p * problem.cost(z) * free).sum(1, keepdim=True)
    multiplier = torch.where(cost > 0, pull / cost, 0)
    error = _error(problem, z, multiplier, z.shape[1], settings)[0]
    return (error <= settings.tol)[:, 0], multiplier[:, 0]


def smoothed_start(problem: Magnitudes, z: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Make room beside `z` for eps, and deal that room out in proportion to `shares` (nu).

    For `z = 0` this is the paper's start. Returns the new `z` and the logarithm of eps.
    """
    p, gamma = problem.p, problem.gamma
    allowed = torch.zeros_like(gamma)
    if z.any():
        spent = problem.cost(z).sum(1, keepdim=True)
        allowed = spent.minimum((1 - _LEAST_ROOM) * gamma)
        z = z * torch.where(spent > allowed, allowed / spent, 1) ** (1 / p)
    weight = problem.weight.where(problem.weight > 0, 1)
    eps_cost = (gamma - allowed) * (shares / shares.sum()) / weight
    return z, math.log(0.9) + eps_cost.log() / p


def draw_shares(n: int, generator: torch.Generator | None) -> Tensor:
    """The paper's uniform nu, one for all rows. Without a generator it is always the same."""
    generator = torch.Generator().manual_seed(0) if generator is None else generator
    return 1 - torch.rand(n, generator=generator, device=generator.device).cpu().double()
