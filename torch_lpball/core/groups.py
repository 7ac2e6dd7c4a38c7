"""Groups without a box: projecting their 2-norms, and scaling each to its new norm, is exact."""

import torch
from torch import Tensor

from ..solvers.rounding import norm, round_towards_zero
from .records import Problem

_NORM_ERROR = 2.0**-51  # Relative, at most, in the norm of a group that has been scaled.
_P_OF_NOTICE = 100.0  # From here on, that error shows in the cost.


def norms_of(problem: Problem) -> Problem:
    """The problem whose entries are the groups' norms, in float64."""
    x0 = None if problem.x0 is None else _norms(problem.x0, problem.group)
    return problem._replace(y=_norms(problem.y, problem.group), x0=x0, group=1)


def _norms(values: Tensor, group: int) -> Tensor:
    groups = values.unflatten(1, (-1, group))
    if values.dtype == torch.float64:
        return norm(groups)[..., 0]
    return torch.linalg.vector_norm(groups, dim=2, dtype=torch.float64)  # It cannot overflow.


def rescaled(problem: Problem, norms: Tensor, new_norms: Tensor) -> Tensor:
    """`y` with its groups scaled from `norms` to `new_norms`, and never beyond."""
    x, changed = problem.y.new_zeros((*norms.shape, problem.group)), new_norms != norms
    # The cost magnifies the rounding of a norm p times, which only a row that was outside can mend.
    inexact = changed.any(1, keepdim=True) & (problem.column(problem.p) > _P_OF_NOTICE)
    if problem.weight is not None:
        inexact = inexact & (problem.weight > 0)
    new_norms = torch.where(inexact, new_norms * (1 - 2 * _NORM_ERROR), new_norms)

    kept = ((new_norms != 0) | ~changed).nonzero(as_tuple=True)
    y, old, new = (
        problem.y.unflatten(1, x.shape[1:])[kept],
        norms[kept][:, None],
        new_norms[kept][:, None],
    )
    scale = new / old
    scaled = torch.where(scale > 1e-290, y * scale, y / old * new)
    # A subnormal product may have been rounded up by a large share of its size.
    subnormal = scaled.abs() < torch.finfo(scaled.dtype).tiny
    scaled = torch.where(subnormal, scaled.nextafter(torch.zeros_like(scaled)), scaled)
    x[kept] = torch.where(new == old, y, round_towards_zero(scaled, y.dtype) + 0.0)
    return x.flatten(1)
