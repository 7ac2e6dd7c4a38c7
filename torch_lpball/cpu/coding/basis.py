"""The atoms that one signal uses, as a QR factorisation that gains and loses an atom at a time.

Q is never formed. What is kept is every atom's coordinates in Q, which follow from rows of the
Gram matrix. The columns of the chosen atoms are R, the Cholesky factor of their Gram matrix.
"""

import math
from typing import NamedTuple

from ..floats import Array
from ..jit import inlined, kernel, reduction


class Basis(NamedTuple):
    """One thread's scratch space. Arrays of one entry stand for numbers that change."""

    size: Array  # How many atoms are chosen.
    chosen: Array  # Their places in the dictionary.
    values: Array  # The code's entry for each.
    coordinates: Array  # Of every atom: a row for each column of Q.
    along: Array  # The signal's coordinates.
    misfit: Array  # The squared length of what least squares leaves of the signal.
    match: Array  # Every atom's correlation with that.
    outside: Array  # Every atom's squared distance from the span of the chosen ones.


@reduction
def dot(left: Array, right: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@inlined
def add_multiple(total: Array, factor: float, term: Array) -> None:
    for i in range(len(total)):
        total[i] += factor * term[i]


@inlined
def _account(basis: Basis, axis: int, sign: float) -> None:
    """Count a column of Q into the span (+1) or out of it (-1)."""
    row, along = basis.coordinates[axis], basis.along[axis]
    basis.misfit[0] -= sign * along * along
    add_multiple(basis.match, -sign * along, row)
    for atom in range(len(row)):
        basis.outside[atom] -= sign * row[atom] * row[atom]


@kernel
def append(basis: Basis, atom: int, overlaps: Array) -> None:
    """Choose `atom`, at a value of zero. `overlaps` is its row of the Gram matrix."""
    size, height = basis.size[0], math.sqrt(basis.outside[atom])
    row = basis.coordinates[size]
    for other in range(len(row)):
        row[other] = overlaps[other] * (1 / height)
    for axis in range(size):
        add_multiple(row, -basis.coordinates[axis, atom] / height, basis.coordinates[axis])
    basis.chosen[size], basis.values[size] = atom, 0.0
    basis.along[size] = basis.match[atom] / height
    _account(basis, size, 1.0)
    basis.size[0] = size + 1


@kernel
def remove(basis: Basis, place: int) -> None:
    """Give up the atom `chosen[place]`. Givens rotations make R triangular again."""
    last, along = basis.size[0] - 1, basis.along
    for axis in range(place, last):
        atom = basis.chosen[axis + 1]
        basis.chosen[axis], basis.values[axis] = atom, basis.values[axis + 1]
        upper, lower = basis.coordinates[axis], basis.coordinates[axis + 1]
        radius = math.sqrt(upper[atom] * upper[atom] + lower[atom] * lower[atom])
        cos, sin = upper[atom] / radius, lower[atom] / radius
        for other in range(len(upper)):
            a, b = upper[other], lower[other]
            upper[other], lower[other] = cos * a + sin * b, cos * b - sin * a
        a, b = along[axis], along[axis + 1]
        along[axis], along[axis + 1] = cos * a + sin * b, cos * b - sin * a
    _account(basis, last, -1.0)
    basis.size[0] = last


@kernel
def solve_transposed(basis: Basis, vector: Array, first: int) -> None:
    """Overwrite `vector`, which is zero before `first`, with the solution of `R.T @ x = vector`."""
    for axis in range(first, basis.size[0]):
        row = basis.coordinates[axis]
        value = vector[axis] = vector[axis] / row[basis.chosen[axis]]
        for place in range(axis + 1, basis.size[0]):
            vector[place] -= value * row[basis.chosen[place]]


@kernel
def solve(basis: Basis, vector: Array) -> None:
    """Overwrite `vector`, coordinates in Q, with the code that has them."""
    for axis in range(basis.size[0] - 1, -1, -1):
        atom = basis.chosen[axis]
        value = vector[axis] = vector[axis] / basis.coordinates[axis, atom]
        for earlier in range(axis):
            vector[earlier] -= value * basis.coordinates[earlier, atom]
