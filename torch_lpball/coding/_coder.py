"""Coding a batch of signals in a dictionary: a greedy start for all, a search for the hard ones."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.devices import moved
from ..core.pursuit import Pursued
from ..functional import project
from ._dictionary import Dictionary
from ._frame import Frame
from ._linear import Matrix
from ._rows import beside, places
from ._signals import Batch
from ._solver import Effort, Task, unit_noise

# A greedy code that misses a sparser one fits the rest with atoms that match by chance, and that
# takes a large share of the features. The larger the noise, the less there is to be missed.
_EASY_SHARE, _EASY_SHARE_PER_NOISE = 1 / 3, 3.0
# In a ball that it cannot fit in, a wrong code is no longer than the right one. So only one that
# is too short to go wrong is trusted.
_SHORT_SHARE, _FITS = 1 / 8, 1e-4


@dataclass
class Coder:
    """What all the batches of one call share, and how many signals gave trouble.

    Attributes:
        dictionary: The atoms and the ball.
        like: A tensor with the dtype and the device for the search.
        stored: The dtype of the caller's codes.
        rows_at_once: How many signals go through the solver together.
    """

    dictionary: Dictionary
    like: Tensor
    stored: torch.dtype
    rows_at_once: int
    by_noise: bool
    refit: bool
    init: str
    effort: Effort
    unconverged: int = 0
    unfitted: int = 0

    def __post_init__(self) -> None:
        atoms = self.dictionary.atoms
        self._precise = Matrix(atoms)
        self._fast = Matrix(moved(atoms, self.like.device, self.like.dtype))

    def code(self, batch: Batch, bound: Tensor, start: Tensor | None, codes: Tensor) -> None:
        """Write the batch's codes over the zeros in `codes`. Everything is on the host."""
        length = batch.lengths[:, 0]
        allowed = bound if self.by_noise else torch.zeros_like(bound)
        noise = unit_noise(allowed, length, 2 * torch.finfo(self.stored).eps)
        gamma = None if self.by_noise else self.dictionary.unit_gamma(bound, batch)
        rows = places(length > allowed)
        searched = torch.full_like(rows, start is None, dtype=torch.bool)
        if start is not None:
            codes[rows] = start[rows].to(codes.dtype)
        elif found := self.dictionary.code_greedily(
            batch,
            rows,
            codes,
            noise=noise,
            gamma=gamma,
            effort=self.effort,
            refit=self.refit and self.by_noise,
        ):
            searched = ~self._is_easy(found, batch, rows)
            if self.by_noise:  # The easy ones are finished.
                rows, searched = rows[searched], searched[searched]

        for first in range(0, len(rows), self.rows_at_once):
            part = slice(first, first + self.rows_at_once)
            some = rows[part]
            limit = (noise if gamma is None else gamma)[some]
            result = self._solve(batch.select(some), limit, codes[some], searched[part])
            if not (self.by_noise or self.refit):  # Rescaling and rounding can leave the ball.
                result = project(result.to(self.stored), self.dictionary.p, bound[some])
            codes[some] = result.to(codes.dtype)

    def _is_easy(self, found: Pursued, batch: Batch, rows: Tensor) -> Tensor:
        """Whether the greedy start has done so well that a search would gain little."""
        seen = batch.values.shape[1] if batch.observed is None else batch.observed[rows].sum(dim=1)
        share = found.nonzeros / seen
        easy = share <= _EASY_SHARE + _EASY_SHARE_PER_NOISE * found.residual
        if not self.by_noise:
            easy &= (found.residual <= _FITS) | (share <= _SHORT_SHARE)
        return easy & found.residual.isfinite()

    def _solve(self, batch: Batch, bound: Tensor, start: Tensor, searched: Tensor) -> Tensor:
        dictionary, weight = self.dictionary, self.dictionary.weight
        matrix = self._precise.masked(batch.observed)
        precise = Frame(matrix, dictionary.p, dictionary.positive, weight, self.init)
        frame = replace(
            precise,
            linear=self._fast.masked(batch.observed),
            weight=None if weight is None else beside(weight, self.like),
        )
        signals, factor = batch.units().to(matrix.like), dictionary.scale / batch.lengths
        task = Task(frame, precise, signals, bound, self.by_noise, self.effort)
        found = task.solve(start * factor, searched)
        self.unconverged += int((~found.converged).sum())
        self.unfitted += int(found.objective.isinf().sum())
        return (task.refit(found.codes) if self.refit else found.codes) / factor
