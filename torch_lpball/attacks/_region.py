"""The images that an attack may return: in the ball, within bounds, and representable."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from torch_lpball.attacks._checks import check_within
from torch_lpball.attacks._grid import Grid
from torch_lpball.attacks._room import Room
from torch_lpball.attacks._slots import Slots, take_rows
from torch_lpball.attacks._threat import Threat, group_costs
from torch_lpball.core.devices import moved, to_host, widest_float

_EVEN = 4.0  # ranges within this factor of each other can share one step size
_USUAL_MOVE = 0.75  # of a value's range


class Region:
    """A batch of images under a threat, kept on the CPU in the layout of its `Grouping`.

    Attributes:
        originals: The images, `(rows, members, groups)`.
        weight: The float64 price of each group, or None.
    """

    def __init__(self, images: Tensor, threat: Threat, precision: torch.dtype) -> None:
        """Changes will have the dtype of the images, or `precision` if that is finer."""
        images, low, high = to_host(images), threat.low.double(), threat.high.double()
        check_within(images, low, high)
        self.p, self._init, self.grouping = threat.p, threat.init, threat.grouping
        self.dtype = torch.promote_types(images.dtype, precision)

        def laid_out(values: Tensor, per_group: bool = False) -> Tensor:
            return self.grouping.flatten(values, per_group=per_group).expand(len(images), -1, -1)

        self.originals = laid_out(images)
        self.weight = None if threat.weight is None else laid_out(threat.weight.double(), True)
        self._grid = None
        if threat.levels is not None:
            grid = Grid.under(images, low, high, threat.levels)
            self._grid = Grid(laid_out(grid.origin), laid_out(grid.span), grid.top)

        spans = self.grouping.flatten(high - low).amax(1, keepdim=True)
        widest = spans.amax(2, keepdim=True)
        self._even = self.weight is None and bool(((spans == 0) | (spans * _EVEN >= widest)).all())
        reach = widest if self._even else spans
        self._reach = reach.where(reach > 0, 1).expand(len(images), -1, -1)
        if threat.mask is not None:
            low, high = low.where(threat.mask, images), high.where(threat.mask, images)
        self._low, self._high = laid_out(low), laid_out(high)

    def room(self, rows: Tensor, originals: Tensor) -> Room:
        """The room of all groups of the images `rows`, on the device of their `originals`."""
        device = originals.device
        low, high, reach = (
            moved(take_rows(values, rows), device, self.dtype)
            for values in (self._low, self._high, self._reach)
        )
        weight = take_rows(self.weight, rows)
        if weight is not None:
            narrow = weight.to(widest_float(device))  # rounded up, so that budgets hold
            weight = narrow.where(narrow >= weight, narrow.nextafter(2 * narrow + 1)).to(device)
        return self._room(originals, low, high, weight, reach)

    def room_at(self, rows: Tensor, index: Tensor) -> Room:
        """The room of the groups `index` of the images `rows`."""
        take = partial(_take, rows=rows, index=index)
        weight = None if self.weight is None else take(self.weight)
        reach = self._reach[rows] if self._even else take(self._reach)
        low, high = take(self._low).to(self.dtype), take(self._high).to(self.dtype)
        return self._room(take(self.originals), low, high, weight, reach.to(self.dtype))

    @cached_property
    def usual_cost(self) -> Tensor:
        """For each image, about what it costs to move one group as far as it can go."""
        spans = (self._high - self._low) * _USUAL_MOVE
        costs = group_costs(spans, self.p, self.weight)[:, 0]
        return costs.where(costs > 0, math.nan).nanmedian(1).values.nan_to_num(1)

    @cached_property
    def movable(self) -> Tensor:
        """Which groups may change, `(rows, groups)`."""
        return (self._high > self._low).any(1)

    def apply(
        self, rows: Tensor, changes: Slots, gamma: Tensor, *, spend_all: bool = False
    ) -> tuple[Slots, Tensor]:
        """Add changes that cost at most `gamma`, so that the differences of the sums do too.

        On a grid, `spend_all` rounds outwards while the budget lasts.

        Returns:
            The new values of the images `rows`, and the float64 cost of each image.
        """
        take = partial(_take, rows=rows, index=changes.index)
        old, bounds = take(self.originals), (take(self._low), take(self._high))
        weight = None if self.weight is None else take(self.weight)
        costs, change = partial(group_costs, p=self.p, weight=weight), changes.values.double()
        if self._grid is None:
            new = _add_inwards(old, change, *bounds)
        else:
            grid = Grid(take(self._grid.origin), take(self._grid.span), self._grid.top)
            new = grid.add(old, change, bounds, costs, gamma * (1 + 1e-13), outwards=spend_all)
        return Slots(changes.index, new), costs(new.double() - old).sum((1, 2))

    def changes(self, rows: Tensor, new: Slots) -> Slots:
        """The inverse of `apply`."""
        differences = new.values.to(self.dtype) - _take(self.originals, rows, new.index)
        return Slots(new.index, differences).only(new.filled).packed()

    def _room(
        self, originals: Tensor, low: Tensor, high: Tensor, weight: Tensor | None, reach: Tensor
    ) -> Room:
        lower, upper = (low - originals).clamp_(max=0), (high - originals).clamp_(min=0)
        return Room(
            lower.contiguous(), upper.contiguous(), weight, reach, self._even, self.p, self._init
        )


def _take(values: Tensor, rows: Tensor, index: Tensor) -> Tensor:
    return values[rows[:, None], :, index].transpose(1, 2)


def _add_inwards(old: Tensor, change: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`old + change` in the dtype of `old`, rounded so that no change grows."""
    start = old.double()
    wanted = (start + change).clamp(low.minimum(start), high.maximum(start))
    new = wanted.to(old.dtype)
    too_far = (new.double() - start).abs() > change.abs()
    return torch.where(too_far, new.nextafter(old), new)
