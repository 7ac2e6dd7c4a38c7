"""Which atom a code gains, and which it loses."""

import math

from ...core.pursuit import NEGLIGIBLE
from ..floats import SMALLEST_NORMAL, Array, power
from ..jit import kernel
from ..lanes import to_bits
from .basis import Basis, add_multiple, dot, solve_transposed
from .settle import Goal

_DEPENDENT = 1e-9  # An atom this near the span, in squared distance, would spoil the factor.


@kernel
def _highest(basis: Basis, gains: Array) -> int:
    """The first atom with the highest gain, or -1 if none gains or the basis is full."""
    most = 0
    for atom in range(len(gains)):
        most = max(most, to_bits(gains[atom]))  # As integers, so that the loop is vectorised.
    if most > to_bits(NEGLIGIBLE * NEGLIGIBLE) and basis.size[0] < len(basis.chosen):
        for atom in range(len(gains)):
            if to_bits(gains[atom]) == most:
                return atom
    return -1


@kernel
def best_for_fit(basis: Basis, goal: Goal, gains: Array) -> int:
    """The atom that lowers the residual most after refitting."""
    for atom in range(len(gains)):
        match, outside = basis.match[atom], basis.outside[atom]
        match = max(match, 0.0) if goal.positive else match
        gains[atom] = match * match / outside if outside > _DEPENDENT else 0.0
    return _highest(basis, gains)


@kernel
def best_for_cost(basis: Basis, goal: Goal, gains: Array) -> int:
    """The atom that would enter the code at the highest price of the cost.

    That is its threshold: least squares' choice at p = 0, and the lasso's at p = 1.
    """
    for atom in range(len(gains)):
        gains[atom] = basis.match[atom]
    for axis in range(basis.size[0]):  # Add what the code's shrinkage leaves in the residual.
        left = basis.along[axis]
        for place in range(axis, basis.size[0]):
            left -= basis.coordinates[axis, basis.chosen[place]] * basis.values[place]
        add_multiple(gains, left, basis.coordinates[axis])
    for atom in range(len(gains)):
        outside = basis.outside[atom]
        pull = max(gains[atom], 0.0) if goal.positive else abs(gains[atom])
        threshold = pull * power(pull / outside + SMALLEST_NORMAL, 1 - goal.p) / goal.weight[atom]
        gains[atom] = abs(threshold) if outside > _DEPENDENT else 0.0
    return _highest(basis, gains)


@kernel
def weakest(basis: Basis, spared: int, column: Array) -> int:
    """The place of the chosen atom, other than `spared`, that the others stand in for best."""
    size, found, least = basis.size[0], 0, math.inf
    for place in range(size):
        for axis in range(size):
            column[axis] = axis == place
        solve_transposed(basis, column, place)
        loss = basis.values[place] * basis.values[place] / dot(column, column, size)
        if loss < least and basis.chosen[place] != spared:
            found, least = place, loss
    return found
