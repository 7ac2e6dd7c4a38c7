"""A local search: swap some changed groups for others, and keep the swap if the margin gains."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lpball.attacks._room import Room
from torch_lpball.attacks._run import Run
from torch_lpball.attacks._slots import Slots

_PUSH = 8.0  # how far past their bounds values are pushed, for the projection to choose among


class Swaps:
    """The point that a search has reached on each active image. Subclasses choose the swaps.

    Attributes:
        point: Its changes, packed.
        count: About how many full moves the budget pays for.
    """

    def __init__(self, run: Run, *, resume: bool) -> None:
        """Start from the run's best attempts if `resume`, and else from the clean images."""
        self.run, region = run, run.region
        self.point = Slots.empty(len(run.active), region.originals.shape[1], region.dtype)
        self.margin, self.cost = run.clean.margin, run.clean.cost
        if resume:
            self.point = region.changes(run.active, run.best.values)
            self.margin, self.cost = run.best.margin, run.best.cost
        self.usual_cost = region.usual_cost[run.active]
        movable = region.movable[run.active].sum(1)
        self.count = (run.gamma / self.usual_cost).minimum(movable).clamp(min=1)

    def room_at(self, index: Tensor) -> Room:
        return self.run.region.room_at(self.run.active, index).within(self.run.gamma)

    def lots(self) -> Tensor:
        """A random number for each slot of the point."""
        index = self.point.index
        return self.run.uniform(index.shape[1]).expand_as(index)

    def lowest(self, keys: Tensor, counts: Tensor) -> Tensor:
        """Which slots of the point have the `counts` lowest keys."""
        ranks = keys.where(self.point.filled, torch.inf).argsort(dim=1, stable=True).argsort(1)
        return self.point.filled & (ranks < counts[:, None])

    def swapped(self, entering: Slots, leaving: Tensor) -> Slots:
        """Push the entering groups and the kept ones hard, and let the projection drop others.

        Args:
            entering: Directions, at most 1 in size.
            leaving: Which slots of the point stay only if the budget has room for them.
        """
        both, width = self.point.overwritten(entering), entering.index.shape[1]
        room, values = self.room_at(both.index), both.values
        is_kept = pad(torch.ones_like(leaving), (0, width))[:, None]
        directions = ((values.abs() / room.reach).sqrt() * values.sign()).where(is_kept, values)
        push = _PUSH * room.reach
        if not room.even:  # a dear group needs a harder push to win its place
            price = room.reach**room.p * (1 if room.weight is None else room.weight)
            push = push * (price / self.usual_cost[:, None, None]).clamp(1, 1e6).to(push.dtype)
        wishes = values.where(pad(leaving, (0, width))[:, None], directions * push)
        return Slots(both.index, room.project(wishes, self.run.gamma)).packed()

    def accept(self, rows: Tensor, proposal: Slots, margin: Tensor) -> None:
        """Move to the latest attempt in the rows that are true."""
        if rows.any():
            self.point = proposal.where(rows, self.point)
            self.margin = margin.where(rows, self.margin)
            self.cost = self.run.verdict.cost.where(rows, self.cost)


def first(counts: Tensor) -> Tensor:
    """A table that is true in the first `counts` columns of each row."""
    return torch.arange(int(counts.max()), device="cpu") < counts[:, None]
