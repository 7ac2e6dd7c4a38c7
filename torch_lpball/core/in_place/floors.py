"""Floors: a tensor that a shared threshold would starve gets a ball of its own."""

import numpy as np

from . import reading
from .host import Array
from .lines import Lines
from .pieces import Batch
from .summary import Grid


def with_floors_met(batch: Batch) -> Batch:
    """`batch`, whose sizes are counts, regrouped so that every tensor keeps its floor."""
    if not any(piece.floor for piece in batch.pieces):
        return batch
    lines, grid = (
        Lines(batch.pieces, batch.dtype),
        Grid.of(batch.tops[batch.owners], batch.dtype, 6),
    )
    counts = reading.summarise(lines, grid, lines.spread(range(len(batch.pieces))), moments=1)
    totals = batch.ranks.sum(counts[:, :, 0] * np.array(batch.speaking)[:, None]).cumsum(1)

    regrouped = Batch(batch.ranks, batch.dtype)
    for own, size in zip(batch.members, batch.sizes, strict=True):
        pieces = batch.pieces[own]
        floors = np.minimum([piece.floor for piece in pieces], totals[own, -1])
        starved = _starved(totals[own], floors, int(size))
        for i in np.flatnonzero(starved):
            regrouped.add([pieces[i]], floors[i])
        if others := [pieces[i] for i in np.flatnonzero(~starved)]:
            regrouped.add(others, float(size - floors[starved].sum()))
    return regrouped


def _starved(totals: Array, floors: Array, size: int) -> Array:
    """Which tensors to set apart, given how many entries each has down to each level."""
    starved, shared = np.zeros(len(floors), bool), totals.sum(0)
    while shared[-1] > size:  # Setting one apart raises the threshold of the others.
        level = shared.searchsorted(size, "right")
        above = totals[:, level - 1] if level else 0
        # If the others could not take what a tensor leaves, it keeps more than its floor anyway.
        short = ~starved & (above < floors) & (shared[-1] - totals[:, -1] >= size - floors)
        if not short.any():
            break
        first = short.argmax()
        starved[first], shared, size = True, shared - totals[first], size - floors[first]
    return starved
