"""What the rows of tensors cost, without gathering them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import reading
from .lines import Lines
from .pieces import Batch, Piece, working_dtype
from .shards import Ranks


class RowMeasures(NamedTuple):
    """For each slice of a whole tensor along its first dimension, in float64 on the CPU."""

    costs: Tensor
    nonzeros: Tensor


@torch.no_grad()
def measure_rows(
    tensors: Sequence[Tensor], p: float, structured: bool = False
) -> list[RowMeasures]:
    """If `structured`, a row costs its 2-norm to the power `p`. Every rank must call this."""
    batches: dict[tuple[Ranks, torch.dtype], tuple[Batch, list[int]]] = {}
    for index, tensor in enumerate(tensors):
        piece = Piece.of(tensor)
        key = Ranks.holding([piece.shard]), working_dtype(tensor)
        batch, indices = batches.setdefault(key, (Batch(*key), []))
        batch.add([piece], 0.0)
        indices.append(index)

    measures = {}
    for batch, indices in batches.values():
        lines = Lines(batch.pieces, batch.dtype, by_row=True)
        each_line = reading.costs(lines, 0 if structured else p)
        if structured and p:
            each_line[:, 0] = reading.squares(lines, np.ones(lines.count))
        for index, rows in zip(indices, batch.whole_rows(lines.split(each_line)), strict=True):
            costs, nonzeros = torch.from_numpy(rows.T.copy())
            if structured:
                costs = torch.where(nonzeros > 0, costs ** (p / 2), 0)
            measures[index] = RowMeasures(costs, nonzeros)
    return [measures[index] for index in range(len(tensors))]
