"""Exact steps on the atoms that a basis holds: least squares, and the best code within a bound."""

import math
from typing import NamedTuple

from ...core.pursuit import NEGLIGIBLE
from ..floats import Array
from ..jit import kernel
from .basis import Basis, dot, remove, solve, solve_transposed


class Goal(NamedTuple):
    """The lowest cost within `noise`, or else the closest fit within `gamma`."""

    by_noise: bool
    noise: float
    gamma: float
    p: float
    weight: Array
    positive: bool
    exchange: bool
    refit: bool
    tol: float
    max_iter: int


@kernel
def cost(basis: Basis, goal: Goal, slopes: Array) -> float:
    """The code's cost. Its gradient over p, which is the logarithm's at p = 0, goes to `slopes`."""
    total = 0.0
    for place in range(basis.size[0]):
        value = basis.values[place]
        term = goal.weight[basis.chosen[place]] * abs(value) ** goal.p
        slopes[place] = term / value
        total += term
    return total


@kernel
def _advance(basis: Basis, target: Array, keep_signs: bool) -> float:
    """Move the code to `target`, and return the squared distance over its squared length.

    An entry that reaches zero on the way ends the move there. It is removed, and the result is inf.
    """
    values, share, first = basis.values, 1.0, -1
    for place in range(basis.size[0] if keep_signs else 0):
        size = abs(values[place])
        beyond = target[place] if values[place] < 0 else -target[place]
        if beyond > 0 and size < share * (size + beyond):
            share, first = size / (size + beyond), place
    moved = 0.0
    for place in range(basis.size[0]):
        move = target[place] - values[place]
        values[place] = target[place] - (1 - share) * move
        moved += move * move
    for place in range(basis.size[0] - 1, -1, -1):
        if place == first or (first < 0 and not abs(values[place]) > NEGLIGIBLE):
            remove(basis, place)
            moved = math.inf
    return moved if moved == math.inf else moved / (dot(values, values, basis.size[0]) + 1e-300)


@kernel
def fit(basis: Basis, goal: Goal, target: Array) -> None:
    """Least squares. Positive codes shed atoms on the way, as in Lawson and Hanson's method."""
    moved = math.inf
    while moved == math.inf:
        for axis in range(basis.size[0]):
            target[axis] = basis.along[axis]
        solve(basis, target)
        moved = _advance(basis, target, goal.positive)


@kernel
def settle(basis: Basis, goal: Goal, target: Array) -> float:
    """Descend to a local minimum, and return the cost or the misfit there; inf if none is reached.

    The cost is concave, so it lies below its tangent. Each step solves the problem with the tangent
    in its place: that backs away from least squares along one line, as far as the bound says.
    """
    for _ in range(goal.max_iter):
        size, spent = basis.size[0], cost(basis, goal, target)
        slack = goal.noise * goal.noise - basis.misfit[0]
        if size == 0 or (goal.by_noise and slack < 0):
            break
        solve_transposed(basis, target, 0)
        steepness = dot(target, target, size)
        if goal.by_noise:
            multiplier = math.sqrt(slack / steepness)
        elif goal.p == 0:
            if spent > goal.gamma:
                break
            multiplier = 0.0
        else:  # From far outside the ball, the tangent would leave no entry at all.
            budget = max(spent + (goal.gamma - spent) / goal.p, 0.5 * spent)
            multiplier = max(dot(target, basis.along, size) - budget, 0.0) / steepness
        for axis in range(size):
            target[axis] = basis.along[axis] - multiplier * target[axis]
        solve(basis, target)
        if _advance(basis, target, True) <= goal.tol * goal.tol:
            return spent if goal.by_noise else basis.misfit[0] + multiplier * multiplier * steepness
    return math.inf
