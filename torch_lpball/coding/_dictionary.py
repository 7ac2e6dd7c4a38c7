"""A dictionary in the solvers' units, and the compiled greedy start that works on it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.backend import on_kernels
from ..core.pursuit import Pursued, Pursuit
from ._rows import lengths
from ._signals import Batch
from ._solver import Effort

# Lengths within this ratio of each other hardly slow the solvers, and share one scale. That keeps
# the ball free of weights, where the projection is exact and fastest.
_EVEN_LENGTHS = 2.5
# Up to this p, exchanges save a hundredth or two of the cost within a noise, for twice the time.
_GREEDY_ENOUGH_P = 0.5


@dataclass(frozen=True)
class Dictionary:
    """Rescaled atoms, in double precision on the host, and the ball for their codes.

    Attributes:
        atoms: The caller's atoms divided by `scale`.
        scale: One divisor an atom. Codes of `atoms` are the caller's codes times this.
        unit: The typical divisor. The cost of the caller's codes is `cost / unit**p`.
        weight: What makes up for uneven divisors in the cost, if there are any.
        p: The ball's exponent.
        positive: Whether the codes are confined to the ball's positive part.
    """

    atoms: Tensor
    scale: Tensor
    unit: float
    weight: Tensor | None
    p: float
    positive: bool

    @classmethod
    def of(cls, atoms: Tensor, p: float, positive: bool) -> "Dictionary":
        scale = lengths(atoms)[:, 0]
        present = scale[scale > 0] if scale.any() else scale + 1
        unit = float(present.median())
        even = bool(present.max() <= _EVEN_LENGTHS * present.min())
        scale = scale.masked_fill((scale == 0) | even, unit)
        weight = None if even else (unit / scale).pow(p)
        return cls(atoms / scale[:, None], scale, unit, weight, p, positive)

    def unit_gamma(self, gamma: Tensor, batch: Batch) -> Tensor:
        """The same balls, for the batch's signals at unit length."""
        return gamma * (self.unit / batch.lengths[:, 0]).pow(self.p)

    def code_greedily(
        self,
        batch: Batch,
        rows: Tensor,
        codes: Tensor,
        *,
        noise: Tensor,
        gamma: Tensor | None,
        effort: Effort,
        refit: bool = False,
    ) -> Pursued | None:
        """Write codes for `rows` of the batch over the zeros in `codes`, if a kernel can."""
        if codes.is_complex() or self.p >= 1 or not len(rows):
            return None
        task = Pursuit(
            rows=rows,
            signals=batch.values,
            observed=batch.observed,
            lengths=batch.lengths[:, 0],
            atoms=self.atoms,
            scale=self.scale,
            weight=torch.ones_like(self.scale) if self.weight is None else self.weight,
            p=self.p,
            noise=noise,
            gamma=gamma,
            positive=self.positive,
            exchange=gamma is not None or self.weight is not None or self.p > _GREEDY_ENOUGH_P,
            refit=refit,
            tol=effort.tol,
            max_iter=effort.max_iter,
        )
        return on_kernels("coding.code_greedily", task, codes)
