"""The entry: it checks every tensor, and then gives each batch of like balls to its method."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...solvers.limits import INSIDE
from . import filters, long_balls, on_host, reading, rows, screened
from .lines import Lines
from .pieces import Ball, Batch, NotFinite, Piece, working_dtype
from .rounding import Rounding
from .shards import Ranks, dtensors, is_sharded, split_dim

SCREEN_FROM = 1 << 16  # Entries. A smaller ball on the CPU is solved sooner than screened.

Method = Callable[[Batch, float, Rounding], None]
_scale_each_row = functools.partial(filters.project_to_budgets, by_row=True)


@torch.no_grad()
def project_in_place(
    balls: Sequence[Ball],
    p: float,
    *,
    counted: bool = False,
    structured: bool = False,
    truncate: bool = False,
) -> None:
    """Project onto all of `balls` at once. Every rank must call this with the same arguments.

    Args:
        balls: No tensor may be in two of them.
        p: Finite, and at most 1 if `counted`.
        counted: The sizes are numbers of nonzeros, and each gamma is whatever leaves that many.
        structured: The balls are over the 2-norms of the rows.
        truncate: Round half precision towards zero, and not to the nearest that the ball allows.

    Raises:
        NotFinite: Before anything is changed. Its index counts through the balls' tensors.
    """
    staged = [_with_whole_rows(ball) for ball in balls]
    checked = iter(with_tops([piece for ball in staged for piece in _pieces(ball)]))
    batches: dict[tuple[Method, Ranks, torch.dtype], Batch] = {}
    for ball in staged:
        pieces = [piece for _ in ball.tensors if (piece := next(checked)).shape.numel()]
        if pieces:
            ranks, dtype = Ranks.holding(t.shard for t in pieces), working_dtype(*ball.tensors)
            method, size = _method(ball, pieces, p, counted, structured)
            batches.setdefault((method, ranks, dtype), Batch(ranks, dtype)).add(pieces, size)

    for (method, *_), batch in batches.items():
        method(batch, p, Rounding(0 if counted else p, truncate))
    for ball, copy in zip(balls, staged, strict=True):
        _write_back(ball, copy)
    written = [piece.weight for batch in batches.values() for piece in batch.pieces]
    torch.autograd.graph.increment_version(written)  # The kernels write behind torch's back.


@torch.no_grad()
def check_finite(tensors: Sequence[Tensor]) -> None:
    """Raise `NotFinite`, on every rank alike, if one of `tensors` holds NaN or infinity."""
    with_tops([Piece.of(tensor) for tensor in tensors])


def with_tops(pieces: list[Piece]) -> list[Piece]:
    """The pieces with their `top`, which must be finite."""
    tops = np.zeros(len(pieces))
    dtypes = [working_dtype(piece.weight) for piece in pieces]
    for dtype in set(dtypes):
        own = [i for i in range(len(pieces)) if dtypes[i] == dtype]
        lines = Lines([pieces[i] for i in own], dtype)
        np.maximum.at(tops, lines.spread(own), reading.tops(lines))
    tops = Ranks.holding(piece.shard for piece in pieces).max(tops)
    if np.isinf(tops).any():
        raise NotFinite(int(tops.argmax()))
    return [piece._replace(top=top) for piece, top in zip(pieces, tops.tolist(), strict=True)]


def _pieces(ball: Ball) -> list[Piece]:
    count = len(ball.tensors)
    given = ball.remainders or [None] * count, ball.carries or [0.0] * count
    each = zip(ball.tensors, *given, ball.floors or [0] * count, strict=True)
    return [Piece.of(*parts) for parts in each]


def _method(
    ball: Ball, pieces: list[Piece], p: float, counted: bool, structured: bool
) -> tuple[Method, float | Tensor]:
    """The method for `ball`, and its size as that method takes it."""
    if counted:
        if structured and not ball.by_row:
            return filters.project_to_counts, ball.size
        count = round(float(ball.size))
        return rows.project_to_counts if ball.by_row else long_balls.project_to_counts, count
    if structured or p == 2:
        return _scale_each_row if ball.by_row else filters.project_to_budgets, ball.size
    if ball.by_row:
        return rows.project_to_budgets, ball.size
    entries, gamma = sum(piece.shape.numel() for piece in pieces), float(ball.size)
    if p == 0:
        return long_balls.project_to_counts, math.floor(min(gamma * (1 + INSIDE), entries))
    at_hand = all(piece.weight.is_cpu and piece.shard is None for piece in pieces)
    if p > 1 or (at_hand and entries < SCREEN_FROM):
        return on_host.project_to_budgets, gamma
    return screened.project_to_budgets if at_hand else long_balls.project_to_budgets, gamma


def _with_whole_rows(ball: Ball) -> Ball:
    """`ball`, or if its rows are balls that span ranks, a copy that is sharded by rows instead."""
    if not (ball.by_row and is_sharded(ball.tensors[0])):
        return ball
    tensor: Any = ball.tensors[0]
    if not any(split_dim(placement) for placement in tensor.placements):
        return ball
    placements = [p if split_dim(p) is None else dtensors().Shard(0) for p in tensor.placements]
    remainders: Any = ball.remainders or [None]
    moved = [None if r is None else r.redistribute(placements=placements) for r in remainders]
    return ball._replace(tensors=[tensor.redistribute(placements=placements)], remainders=moved)


def _write_back(ball: Ball, copy: Ball) -> None:
    if copy is not ball:
        targets: Any = [*ball.tensors, *(ball.remainders or [None])]
        sources: Any = [*copy.tensors, *(copy.remainders or [None])]
        for target, source in zip(targets, sources, strict=True):
            if target is not None:
                target.copy_(source.redistribute(placements=target.placements))
