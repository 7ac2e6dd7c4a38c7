"""The greedy start of sparse coding."""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.pursuit import Pursued, Pursuit
from ..coding.basis import Basis
from ..coding.pursuit import Atoms, Scratch, pursue
from ..coding.settle import Goal
from ..threads import Spans, share_out

_MOST_NONZEROS = 128  # Time grows with their square, and beyond this the search is the cheaper.
_MOST_ATOMS_FOR_GRAM = 4096
_ROWS_AT_ONCE = 512


def code_greedily(task: Pursuit, codes: Tensor) -> Pursued:
    """Write the nonzeros of the task's rows into `codes`, in the caller's units."""
    rows, signals, lengths = task.rows.numpy(), task.signals.numpy(), task.lengths.numpy()
    atoms, scale, out = np.ascontiguousarray(task.atoms.numpy()), task.scale.numpy(), codes.numpy()
    count, features = atoms.shape
    noise = task.noise.numpy()
    gamma = np.full_like(noise, math.inf) if task.gamma is None else task.gamma.numpy()
    # Each nonzero takes one row of the Gram matrix, so a few signals do not repay the whole.
    repays = task.observed is None and count <= min(_MOST_ATOMS_FOR_GRAM, 16 * len(rows))
    gram = (task.atoms @ task.atoms.T).numpy() if repays else np.empty((0, count))
    energies, goal = np.einsum("ij,ij->i", atoms, atoms), _goal(task)
    most = min(count, features, _MOST_NONZEROS)
    nonzeros, residual = np.empty(len(rows), np.int64), np.empty(len(rows))

    def work(spans: Spans) -> None:
        seen = Atoms(rows=atoms, gram=gram, observed=np.ones(features), energies=energies.copy())
        scratch = Scratch(*(np.empty(size) for size in (features, count, most, 1)))
        basis = _basis(most, count)
        chosen, values = np.empty((_ROWS_AT_ONCE, most), np.int64), np.empty((_ROWS_AT_ONCE, most))
        for start, stop in spans:
            for first in range(start, stop, _ROWS_AT_ONCE):
                block = slice(first, min(first + _ROWS_AT_ONCE, stop))
                some = rows[block]
                observed = np.empty((0, 0), bool) if mask is None else mask[some]
                units = signals[some] / lengths[some, None]
                units, observed = np.ascontiguousarray(units), np.ascontiguousarray(observed)
                given = units, observed, noise[some], gamma[some]
                found = chosen, values, nonzeros[block], residual[block]
                pursue(*given, seen, goal, basis, scratch, *found)
                row, place = np.nonzero(np.arange(nonzeros[block].max()) < nonzeros[block, None])
                atom = chosen[row, place]
                out[some[row], atom] = values[row, place] * lengths[some[row]] / scale[atom]

    mask = None if task.observed is None else task.observed.numpy()
    share_out(work, len(rows), len(rows) * count * 4)  # An atom is the work of a few entries.
    return Pursued(nonzeros=torch.from_numpy(nonzeros), residual=torch.from_numpy(residual))


def _goal(task: Pursuit) -> Goal:
    """What all the signals share; the kernel fills in the bounds of each."""
    return Goal(
        by_noise=task.gamma is None,
        noise=0.0,
        gamma=0.0,
        p=task.p,
        weight=np.ascontiguousarray(task.weight.numpy()),
        positive=task.positive,
        exchange=task.exchange,
        refit=task.refit,
        tol=task.tol,
        max_iter=min(task.max_iter, np.iinfo(np.int64).max),
    )


def _basis(most: int, atoms: int) -> Basis:
    return Basis(
        size=np.zeros(1, np.int64),
        chosen=np.empty(most, np.int64),
        values=np.empty(most),
        coordinates=np.empty((most, atoms)),
        along=np.empty(most),
        misfit=np.empty(1),
        match=np.empty(atoms),
        outside=np.empty(atoms),
    )
