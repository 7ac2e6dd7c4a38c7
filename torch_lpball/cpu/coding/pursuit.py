"""Codes of easy signals: choose atoms greedily, settle, and exchange atoms while that pays."""

import math
from typing import NamedTuple

from ...core.pursuit import NEGLIGIBLE
from ..floats import Array
from ..jit import entry_point, kernel
from .basis import Basis, add_multiple, append, dot, remove
from .choice import best_for_cost, best_for_fit, weakest
from .settle import Goal, cost, fit, settle

_WORTHWHILE = 1 - 1e-4  # An exchange is kept if it leaves this share of the objective.
_OVERSHOOT = 6


class Atoms(NamedTuple):
    """The dictionary, as the signal in hand sees it."""

    rows: Array
    gram: Array  # Empty if its rows are to be computed as they are needed.
    observed: Array  # One or zero for each feature.
    energies: Array  # The squared length of each atom's observed part.


class Scratch(NamedTuple):
    """Room for one number for each feature, each atom and each chosen atom, and for one more."""

    features: Array
    atoms: Array
    chosen: Array
    objective: Array


class Best(NamedTuple):
    """The best code met for the signal in hand. Arrays of one entry stand for numbers."""

    size: Array
    chosen: Array
    values: Array
    objective: Array
    residual: Array


@kernel
def _correlate(atoms: Atoms, vector: Array, out: Array) -> None:
    for atom in range(len(out)):
        out[atom] = dot(vector, atoms.rows[atom], len(vector))


@kernel
def _add(basis: Basis, atoms: Atoms, atom: int, scratch: Scratch) -> None:
    if len(atoms.gram):
        append(basis, atom, atoms.gram[atom])
        return
    for feature in range(len(scratch.features)):
        scratch.features[feature] = atoms.rows[atom, feature] * atoms.observed[feature]
    _correlate(atoms, scratch.features, scratch.atoms)
    append(basis, atom, scratch.atoms)


@kernel
def _misfit(basis: Basis, atoms: Atoms, signal: Array, residual: Array) -> float:
    """The code's squared residual, which the Gram matrix alone gives only to 1e-16."""
    for feature in range(len(residual)):
        residual[feature] = signal[feature]
    for place in range(basis.size[0]):
        add_multiple(residual, -basis.values[place], atoms.rows[basis.chosen[place]])
    for feature in range(len(residual)):
        residual[feature] *= atoms.observed[feature]
    return dot(residual, residual, len(residual))


@kernel
def _grow(
    basis: Basis, atoms: Atoms, signal: Array, goal: Goal, scratch: Scratch, least: int
) -> None:
    """Add atoms until least squares is within the noise, or outside the ball with `least` atoms."""
    allowed = goal.noise * goal.noise
    for _ in range(2 * len(basis.chosen)):  # A positive code sheds some on the way.
        atom = best_for_fit(basis, goal, scratch.atoms)
        if atom < 0:
            return
        _add(basis, atoms, atom, scratch)
        is_short = goal.by_noise or basis.size[0] < least
        if is_short and not goal.positive and basis.misfit[0] > allowed + NEGLIGIBLE:
            continue
        fit(basis, goal, scratch.chosen)
        basis.misfit[0] = _misfit(basis, atoms, signal, scratch.features)
        if basis.misfit[0] <= allowed:
            return
        if not is_short and cost(basis, goal, scratch.chosen) >= goal.gamma:
            return


@kernel
def _exchange(
    basis: Basis, atoms: Atoms, signal: Array, goal: Goal, scratch: Scratch, best: Best
) -> None:
    """Settle the code, try its neighbours, and keep whichever beats `best`.

    After a gain comes one more atom. After a loss the weakest goes, which makes a swap, and then
    the next weakest, which makes the code shorter. Three losses in a row end the search.
    """
    losses, newcomer = 0, -1
    for _ in range(2 * len(basis.chosen)):
        objective = settle(basis, goal, scratch.chosen)
        left = math.sqrt(_misfit(basis, atoms, signal, scratch.features))
        losses += 1
        is_allowed = left <= goal.noise + NEGLIGIBLE or not goal.by_noise
        if is_allowed and objective < _WORTHWHILE * best.objective[0]:
            best.objective[0], best.residual[0], losses = objective, left, 0
            newcomer = best_for_cost(basis, goal, scratch.atoms) if goal.exchange else -1
            if goal.refit:
                fit(basis, goal, scratch.chosen)
            best.size[0] = basis.size[0]
            for place in range(basis.size[0]):
                best.chosen[place], best.values[place] = basis.chosen[place], basis.values[place]
        if not goal.exchange or losses == 3 or (losses and basis.size[0] <= 1):
            return
        if losses:
            remove(basis, weakest(basis, newcomer, scratch.chosen))
        elif newcomer >= 0 and (goal.by_noise or left > goal.noise):
            _add(basis, atoms, newcomer, scratch)
        fit(basis, goal, scratch.chosen)


@kernel
def _code(
    basis: Basis, atoms: Atoms, signal: Array, goal: Goal, scratch: Scratch, best: Best
) -> None:
    """Grow and exchange. In a ball, go on to a code that is far too long, and prune that.

    Among atoms that are much alike, the first choices are wrong, and only a closer fit shows it.
    """
    best.size[0], best.objective[0], best.residual[0] = 0, math.inf, math.inf
    _grow(basis, atoms, signal, goal, scratch, 0)
    _exchange(basis, atoms, signal, goal, scratch, best)
    if goal.by_noise or best.residual[0] <= goal.noise + NEGLIGIBLE:
        return
    _grow(basis, atoms, signal, goal, scratch, 2 * best.size[0] + _OVERSHOOT)
    fit(basis, goal, scratch.chosen)
    while basis.size[0] > best.size[0] + 1 and cost(basis, goal, scratch.chosen) > goal.gamma:
        remove(basis, weakest(basis, -1, scratch.chosen))
        fit(basis, goal, scratch.chosen)
    _exchange(basis, atoms, signal, goal, scratch, best)


@entry_point
def pursue(
    signals: Array,
    observed: Array,
    noise: Array,
    gamma: Array,
    atoms: Atoms,
    shared: Goal,
    basis: Basis,
    scratch: Scratch,
    chosen: Array,
    values: Array,
    nonzeros: Array,
    residuals: Array,
) -> None:
    """Code unit signals, as lists of atoms and values. `observed` is empty if all features were."""
    for r in range(len(signals)):
        if len(observed):
            for feature in range(len(atoms.observed)):
                atoms.observed[feature] = observed[r, feature]
            for atom in range(len(atoms.rows)):
                for feature in range(len(atoms.observed)):
                    scratch.features[feature] = atoms.rows[atom, feature] * atoms.observed[feature]
                atoms.energies[atom] = dot(scratch.features, scratch.features, len(atoms.observed))
        basis.size[0], basis.misfit[0] = 0, 1.0
        _correlate(atoms, signals[r], basis.match)
        for atom in range(len(atoms.rows)):
            basis.outside[atom] = atoms.energies[atom]
        goal = Goal(
            by_noise=shared.by_noise,
            noise=noise[r],
            gamma=gamma[r],
            p=shared.p,
            weight=shared.weight,
            positive=shared.positive,
            exchange=shared.exchange,
            refit=shared.refit,
            tol=shared.tol,
            max_iter=shared.max_iter,
        )
        best = Best(
            size=nonzeros[r:],
            chosen=chosen[r],
            values=values[r],
            objective=scratch.objective,
            residual=residuals[r:],
        )
        _code(basis, atoms, signals[r], goal, scratch, best)
