"""How far a returned point can be above the global minimum."""

import torch
from torch import Tensor

from ..solvers.limits import OVERSPEND
from .records import Problem, Solution


def in_float64(problem: Problem) -> Problem:
    """The same problem, to be solved by the threshold search and with no rounding."""
    return problem._replace(x0=None).map_rows(Tensor.double)


def gap_of(x: Tensor, problem: Problem, reference: Solution) -> Tensor:
    """A bound for each row of `x`, from the `reference` solution of the problem in float64."""
    info = torch.finfo(x.dtype)
    y, x, best = problem.y.double(), x.double(), reference.x
    above = ((best - x) * ((y - x) + (y - best))).sum(1) / 2
    # The reference spends gamma to a relative OVERSPEND, and this is more than that can be worth.
    rounding = OVERSPEND * ((y - best) * best).abs().sum(1)
    if problem.lower is not None and info.bits < 64:
        # The caller's bounds may have been wider by one rounding. At the minimum, `sum(y * x)` is
        # at most twice the decrease.
        decrease = (best * (y - best / 2)).sum(1) + reference.gap
        rounding += info.eps * (3 * decrease + info.tiny * y.abs().sum(1))
    return (reference.gap + above).clamp_min(0) + rounding
