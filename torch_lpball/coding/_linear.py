"""The linear map from codes to signals, as the solvers see it, and its form as a matrix."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.devices import moved, to_host
from ._rows import beside, divisor, inner, norm, take

_WHITENING_STEPS, _WHITE_ENOUGH = 8, 0.03
_GATHERED_ENTRIES = 2**21
_RIDGE = 1e-13  # Keeps the Gram matrix of dependent atoms positive definite.


class Linear(ABC):
    """Maps a batch of codes to a batch of signals. Its atoms are near unit length.

    Attributes:
        like: No codes at all, but with their width, dtype and device.
        features: How many features are observed, as a column of one number or of one a row.
    """

    like: Tensor
    features: Tensor

    @abstractmethod
    def forward(self, codes: Tensor) -> Tensor:
        """The signals that the codes stand for."""

    @abstractmethod
    def adjoint(self, signals: Tensor) -> Tensor:
        """Each signal's correlation with each atom."""

    @abstractmethod
    def select(self, rows: Tensor) -> "Linear":
        """The map for some rows of the batch."""

    def reachable(self, signals: Tensor) -> Tensor:
        """The signals, less any part that is known to lie outside the span of the atoms."""
        return signals

    def whiten(self, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The `move` that minimises `|residual - forward(move)|**2 + damping * |move|**2`.

        Also returns the length of the residual that it leaves. A few steps of conjugate gradients
        are near enough for the search, and one is exact if the rows of the matrix are orthogonal.
        """
        direction = self.adjoint(residual)
        move, steepness = torch.zeros_like(direction), inner(direction, direction)
        enough = _WHITE_ENOUGH**2 * steepness
        for _ in range(_WHITENING_STEPS):
            effect = self.forward(direction)
            curvature = inner(effect, effect) + damping * inner(direction, direction)
            step = (steepness > enough) * steepness / divisor(curvature)
            move, residual = move + step * direction, residual - step * effect
            downhill = self.adjoint(residual) - damping * move
            before, steepness = steepness, inner(downhill, downhill)
            if not (steepness > enough).any():
                break
            direction = downhill + steepness / divisor(before) * direction
        return move, norm(residual)


class Matrix(Linear):
    """A dictionary of which every signal has every feature."""

    def __init__(self, atoms: Tensor) -> None:
        self.atoms = atoms
        self.like = atoms.new_empty(0, len(atoms))
        self.features = atoms.real.new_full((1, 1), atoms.shape[1])

    def forward(self, codes: Tensor) -> Tensor:
        return codes @ self.atoms

    def adjoint(self, signals: Tensor) -> Tensor:
        return signals @ self.atoms.mH

    def select(self, rows: Tensor) -> "Matrix":
        return self

    def masked(self, observed: Tensor | None) -> "Matrix":
        return self if observed is None else _Masked(self.atoms, observed.to(self.atoms.device))

    @functools.cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """The axes in which whitening is diagonal, the atoms along them, and their energies."""
        # Not every device has the decomposition.
        axes = torch.linalg.svd(to_host(self.atoms), full_matrices=False).Vh
        axes = moved(axes, self.atoms.device, self.atoms.dtype)
        turned = (self.atoms @ axes.mH).mH
        return axes, turned, inner(turned, turned).T

    def reachable(self, signals: Tensor) -> Tensor:
        axes = self._factors[0]
        return signals if len(axes) == signals.shape[1] else signals @ axes.mH @ axes

    def whiten(self, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        axes, turned, energies = self._factors
        whitened = residual @ axes.mH / (energies + damping)
        return whitened @ turned, damping * norm(whitened)

    def solve_on_support(self, support: Tensor, right_sides: Tensor) -> Tensor:
        """Solve each row's normal equations on its support, for `(rows, atoms, sides)`."""
        solutions = torch.zeros_like(right_sides)
        for rows, size in _rows_by_size(support.sum(dim=1), self.atoms.shape[1]):
            used, columns = support[rows].double().topk(size, dim=1)
            chosen = self._chosen(rows, columns) * used[..., None]
            gram = chosen.conj() @ chosen.mT
            gram.diagonal(dim1=1, dim2=2).add_(1 - used + size * _RIDGE)
            sides = right_sides[rows[:, None], columns] * used[..., None]
            factor = torch.linalg.cholesky(gram)
            solutions[rows[:, None], columns] = torch.cholesky_solve(sides, factor)
        return solutions

    def _chosen(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.atoms[columns]


class _Masked(Matrix):
    """A dictionary of which each signal has its own features, so that no whitening suits all."""

    reachable, whiten = Linear.reachable, Linear.whiten

    def __init__(self, atoms: Tensor, observed: Tensor) -> None:
        super().__init__(atoms)
        self.observed = observed
        self.features = beside(observed.sum(dim=1, keepdim=True), atoms)

    def forward(self, codes: Tensor) -> Tensor:
        return super().forward(codes) * self.observed

    def select(self, rows: Tensor) -> "_Masked":
        return _Masked(self.atoms, take(self.observed, rows))

    def _chosen(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.atoms[columns] * self.observed[rows, None]


def _rows_by_size(sizes: Tensor, features: int) -> Iterator[tuple[Tensor, int]]:
    """Groups of rows with supports of like size, so that one dense code does not slow the rest."""
    octaves = sizes.clamp(min=4).double().log2().ceil().masked_fill(sizes == 0, 0)
    for octave in octaves[sizes > 0].unique():
        rows = (octaves == octave).nonzero()[:, 0]
        size = int(sizes[rows].max())
        for group in rows.split(max(1, _GATHERED_ENTRIES // (size * max(size, features)))):
            yield group, size
