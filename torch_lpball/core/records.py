"""The record that goes down through the layers, and the one that comes back."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .devices import host_of

PerRow = float | Tensor  # One number for all rows, or a float64 tensor on the host with one each.


class Problem(NamedTuple):
    """Project each row of `y` onto `sum(weight * |x / unit|**p) <= gamma` within the box.

    Each `group` consecutive entries count as one, whose magnitude is their 2-norm. The fields are
    the operator's arguments, which exported programs store: add new ones last, with a default.
    """

    y: Tensor
    p: PerRow
    gamma: PerRow
    weight: Tensor | None = None  # One for each group. On the host it is float64.
    lower: Tensor | None = None  # Both bounds or neither, each laid out as `y` is.
    upper: Tensor | None = None
    unit: Tensor | None = None  # Not 1 only where p > 1, since `max_norm**p` could overflow.
    x0: Tensor | None = None  # IRBP's start, in place of the threshold search.
    shares: Tensor | None = None  # The paper's nu, the same for all rows.
    tol: float = 1e-8
    max_iter: int = 1000
    group: int = 1
    exact: bool = False
    certify: bool = False  # Whether the caller will read `Solution.gap`.

    @property
    def is_plain(self) -> bool:
        """Whether there are neither weights nor a box."""
        return self.weight is None and self.lower is None

    def column(self, values: PerRow) -> Tensor:
        """`p`, `gamma` or `unit` as a float64 column with a number for each row."""
        if not isinstance(values, Tensor):
            values = torch.full((), values, dtype=torch.float64, device=host_of(self.y))
        return values.expand(self.y.shape[0])[:, None]

    def clipped(self) -> Tensor:
        """The nearest point of the box alone."""
        return self.y if self.lower is None else self.y.clamp(self.lower, self.upper)

    def map_rows(self, function: Callable[[Tensor], Tensor]) -> "Problem":
        """Apply `function` to every tensor whose first dimension is the rows."""
        fields = {name: getattr(self, name) for name in ROW_FIELDS}
        changed: Any = {k: function(v) for k, v in fields.items() if isinstance(v, Tensor)}
        return self._replace(**changed)

    def take(self, rows: Tensor) -> "Problem":
        """Some of the rows, given in order."""
        return self if len(rows) == len(self.y) else self.map_rows(lambda field: field[rows])


ROW_FIELDS = Problem._fields[: Problem._fields.index("shares")]


class Solution(NamedTuple):
    """A projection and how good it is. Every field but `x` has the shape of the batch.

    The fields are NumPy arrays if the input was one. On a device without float64, `multiplier`
    and `gap` are float32.

    Attributes:
        x: The projected point.
        multiplier: The Lagrange multiplier of the ball's constraint, in float64. It is 0 inside
            the ball, and for gamma = 0 and p = inf, which leave it undefined.
        iterations: How many iterations IRBP took. It is 0 where the start needed none.
        converged: Whether the point is a local minimum, or with `exact=True` a global one. From a
            start other than `"dual"`, whether it is stationary to the tolerance.
        gap: An upper bound, in float64, on how far `||x - y||**2 / 2` lies above the global
            minimum. It includes the rounding of `x` to its dtype.
    """

    x: Tensor
    multiplier: Tensor
    iterations: Tensor
    converged: Tensor
    gap: Tensor


REPORTS = Solution._fields[1:]

# Pickles, and the allow-lists of `torch.load`, know the class by this module's released name.
Solution.__module__ = "torch_lpball._solution"
sys.modules[Solution.__module__] = sys.modules[__name__]


def solved(x: Tensor, host: torch.device | str = "cpu", **reports: Tensor) -> Solution:
    """A solution at `x` that is converged, and zero in every report that is not given."""
    zeros = torch.zeros(x.shape[:1], dtype=torch.float64, device=host)
    blank = Solution(
        x=x, multiplier=zeros, iterations=zeros.long(), converged=zeros == 0, gap=zeros.clone()
    )
    return blank._replace(**reports)


def put_rows(whole: Solution, rows: Tensor, part: Solution) -> None:
    """Write the solution of some rows into that of all."""
    for name in Solution._fields:
        getattr(whole, name)[rows] = getattr(part, name)
