"""What the caller asks for, and this rank's pieces of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .host import Array
from .shards import Ranks, Shard, local, shard_of


class Ball(NamedTuple):
    """Tensors that share a budget. What is projected is `tensor + carry * remainder`.

    Attributes:
        tensors: They receive the projection.
        size: A gamma, or a number of nonzeros. With `by_row`, a gamma may be one for each row, and
            a number of nonzeros is spread evenly over the rows.
        remainders: They receive what the projection removed.
        carries: One for each remainder.
        by_row: Give each slice of the only tensor along its first dimension a ball of its own.
        floors: Under a number of nonzeros, and neither by row nor structured, the least that each
            tensor keeps if it has as many. Their sum is at most `size`.
    """

    tensors: Sequence[Tensor]
    size: float | Tensor
    remainders: Sequence[Tensor | None] | None = None
    carries: Sequence[float] | None = None
    by_row: bool = False
    floors: Sequence[int] | None = None


class NotFinite(ValueError):
    """The tensor at `index` holds NaN or infinity."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index

    def __str__(self) -> str:
        return f"tensor {self.index} holds NaN or infinity"


def working_dtype(*tensors: Tensor) -> torch.dtype:
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def zero_remainder(weight: Tensor) -> Tensor:
    """Zeros laid out as `weight` is, in float32 at least."""
    return torch.zeros_like(weight, dtype=working_dtype(weight))


class Piece(NamedTuple):
    """This rank's entries of one tensor."""

    weight: Tensor
    remainder: Tensor | None
    carry: float
    shape: torch.Size  # Of the whole tensor.
    shard: Shard | None
    floor: int  # See `Ball.floors`.
    top: float = math.nan  # The largest magnitude in the whole tensor's point.

    @classmethod
    def of(
        cls, tensor: Tensor, remainder: Tensor | None = None, carry: float = 0.0, floor: int = 0
    ) -> "Piece":
        weight, shard = local(tensor), shard_of(tensor)
        remainder = None if remainder is None else local(remainder)
        permuted = shard is None and weight.ndim > 2 and not weight.is_contiguous()
        if permuted and weight.movedim(1, -1).is_contiguous():  # Channels last. Rows stay first.
            weight = weight.movedim(1, -1)
            remainder = None if remainder is None else remainder.movedim(1, -1)
        return cls(weight, remainder, float(carry), tensor.shape, shard, floor)

    @property
    def is_contiguous(self) -> bool:
        remainder = self.remainder
        return self.weight.is_contiguous() and (remainder is None or remainder.is_contiguous())

    @property
    def height(self) -> int:
        """The whole tensor's number of rows."""
        return self.shape[0] if self.shape else 1

    @property
    def rows(self) -> Array:
        """Which of the whole tensor's rows this piece has entries of."""
        rows = self.shard.indices[0] if self.shard else np.arange(self.height)
        return rows if self.weight.numel() else rows[:0]

    def places_in_whole(self, places: Array) -> Array:
        if self.shard is None or len(places) == 0:
            return places
        pairs = zip(self.shard.indices, np.unravel_index(places, self.weight.shape), strict=True)
        return np.ravel_multi_index([indices[own] for indices, own in pairs], self.shape)

    def part(self, entries: slice) -> "Piece":
        """Some of the entries, as a view if the piece is contiguous."""
        remainder = None if self.remainder is None else self.remainder.reshape(-1)[entries]
        return self._replace(weight=self.weight.reshape(-1)[entries], remainder=remainder)

    def load(self, out: Tensor) -> Tensor:
        """Write the point to be projected into `out`, which has as many entries."""
        point = out.view(self.weight.shape)
        if self.remainder is None:
            point.copy_(self.weight)
        else:
            torch.add(self.weight, self.remainder, alpha=self.carry, out=point)
        return out

    def point(self, dtype: torch.dtype) -> Tensor:
        """The point to be projected, as a new vector."""
        return self.load(self.weight.new_empty(self.weight.numel(), dtype=dtype))

    def store(self, result: Tensor, point: Tensor) -> None:
        """Keep `result`, which is rounded already, and what it lacks of `point`."""
        self.weight.copy_(result.view(self.weight.shape))
        if self.remainder is not None:
            torch.sub(point.view(self.weight.shape), self.weight, out=self.remainder)


class Batch:
    """Balls that are projected together, since they have one method, dtype and set of ranks."""

    def __init__(self, ranks: Ranks, dtype: torch.dtype) -> None:
        self.ranks, self.dtype = ranks, dtype
        self.sizes: list[Array] = []  # For each ball.
        self.members: list[slice] = []  # Each ball's pieces.
        self.pieces: list[Piece] = []
        self.owners: list[int] = []  # Each piece's ball.
        self.speaking: list[bool] = []  # Whether this rank's piece counts in sums over the ranks.

    def add(self, pieces: list[Piece], size: float | Tensor) -> None:
        self.owners += [len(self.sizes)] * len(pieces)
        self.sizes.append(np.array(size.tolist() if isinstance(size, Tensor) else size, float))
        self.members.append(slice(len(self.pieces), len(self.pieces) + len(pieces)))
        self.pieces += pieces
        self.speaking += [self.ranks.speaks_for(piece.shard) for piece in pieces]

    @property
    def tops(self) -> Array:
        """Each ball's largest magnitude."""
        return np.array([max(piece.top for piece in self.pieces[own]) for own in self.members])

    def total(self, each_piece: Sequence[float]) -> Array:
        """For each ball, the sum over its pieces on all ranks."""
        counted = np.where(self.speaking, each_piece, 0.0)
        return self.ranks.sum(np.array([math.fsum(counted[own]) for own in self.members]))

    def whole_rows(self, each_piece: Sequence[Array]) -> list[Array]:
        """Values for each piece's rows, summed over the ranks into values for all the rows."""
        if not self.ranks.groups:
            return list(each_piece)
        ends = np.cumsum([piece.height for piece in self.pieces])
        whole = np.zeros((ends[-1], *each_piece[0].shape[1:]))
        for i, (piece, values) in enumerate(zip(self.pieces, each_piece, strict=True)):
            if self.speaking[i]:
                whole[ends[i] - piece.height + piece.rows] = values
        return np.split(self.ranks.sum(whole), ends[:-1])
