"""The images that an attack may return: in the ball, within bounds, and representable."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lpball.attacks._checks import Bounds, check_bounds, rounding_slack
from torch_lpball.core.checks import check_count
from torch_lpball.functional import project


@dataclass(frozen=True)
class Region:
    """A batch of flattened images, and how each may be changed.

    Attributes:
        originals: The images, `(rows, n)`.
        low: The least valid value of each entry, in float64.
        high: The greatest.
        lower: The most negative change of each entry, in the dtype of perturbations.
        upper: The most positive.
        levels: The number of valid values from `low` to `high`, or None for all.
        p: The exponent of the cost.
        init: The projection's start.
    """

    originals: Tensor
    low: Tensor
    high: Tensor
    lower: Tensor
    upper: Tensor
    levels: int | None
    p: float
    init: str

    @classmethod
    def around(
        cls,
        images: Tensor,
        p: float,
        bounds: Bounds,
        levels: int | None,
        init: str,
        precision: torch.dtype = torch.float32,
    ) -> "Region":
        """The region around `images`, for perturbations of at least the given precision."""
        low, high = (bound.flatten(1) for bound in check_bounds(bounds, images))
        originals = images.flatten(1).contiguous()
        if levels is not None:
            _check_on_grid(originals, low, high, check_count("levels", levels, 2))
        dtype = torch.promote_types(images.dtype, precision)
        lower = (low - originals).clamp_(max=0).to(dtype).contiguous()
        upper = (high - originals).clamp_(min=0).to(dtype).contiguous()
        return cls(originals, low, high, lower, upper, levels, p, init)

    def select(self, rows: Tensor) -> "Region":
        """The region of the images with these indices."""
        tensors = (self.originals, self.low, self.high, self.lower, self.upper)
        originals, low, high, lower, upper = (_select(values, rows) for values in tensors)
        return Region(originals, low, high, lower, upper, self.levels, self.p, self.init)

    def project(self, changes: Tensor, gamma: Tensor) -> Tensor:
        """The nearest perturbations in the ball and the box together."""
        return project(changes, self.p, gamma, lower=self.lower, upper=self.upper, init=self.init)

    def apply(
        self, perturbations: Tensor, gamma: Tensor, *, spend_all: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Add perturbations that cost at most `gamma`, so that the sums' changes do too.

        On a grid, a change is rounded to the nearest level (outwards, if `spend_all`) while the
        budget lasts, and inwards after that.

        Returns:
            The images, and the float64 cost of their differences from the originals.
        """
        entries = perturbations.nonzero(as_tuple=True)  # few, so the exact work is cheap
        rows = entries[0]
        old, change = self.originals[entries], perturbations[entries].double()
        if self.levels is None:
            new = _add_inwards(old, change, self.low[entries], self.high[entries])
        else:
            new = self._add_on_grid(entries, old, change, gamma, self.levels - 1, spend_all)
        costs = self._cost(new.double() - old.double())
        total = costs.new_zeros(len(perturbations)).index_add_(0, rows, costs)
        return self.originals.index_put(entries, new), total

    def _cost(self, changes: Tensor) -> Tensor:
        return changes.abs().pow(self.p) * (changes != 0)

    def _add_on_grid(
        self,
        entries: tuple[Tensor, ...],
        old: Tensor,
        change: Tensor,
        gamma: Tensor,
        top: int,
        spend_all: bool,
    ) -> Tensor:
        low = self.low[entries]
        span = self.high[entries] - low
        start = ((old - low) / span * top).round()
        wanted = change.abs() / span * top

        def move(steps: Tensor) -> tuple[Tensor, Tensor]:
            level = (start + steps * change.sign()).clamp(0, top)
            value = torch.where(steps > 0, (low + span * level / top).to(old.dtype), old)
            # The budget must hold both for the floats and for the file they are saved to.
            size = torch.maximum((value.double() - old.double()).abs(), steps * span / top)
            return value, size

        steps = wanted.floor()
        steps -= (move(steps)[1] > change.abs()).double()
        inner, inner_size = move(steps.clamp(min=0))
        outer, outer_size = move(wanted.ceil() if spend_all else wanted.round())
        spent = self._cost(inner_size)
        spare = (gamma * (1 + 1e-13)).index_add(0, entries[0], spent, alpha=-1)
        extra = self._cost(outer_size) - spent
        affordable = _first_served(entries[0], wanted - steps, extra, spare)
        return torch.where(affordable, outer, inner)


def _select(values: Tensor, rows: Tensor) -> Tensor:
    """Index the rows, without copying those that are views of a single one."""
    return values[: len(rows)] if values.stride(0) == 0 else values.index_select(0, rows)


def _add_inwards(old: Tensor, change: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`old + change` in the dtype of `old`, rounded so that no change grows."""
    start = old.double()
    wanted = (start + change).clamp(low.minimum(start), high.maximum(start))
    new = wanted.to(old.dtype)
    too_far = (new.double() - start).abs() > change.abs()
    return torch.where(too_far, new.nextafter(old), new)


def _first_served(rows: Tensor, priority: Tensor, price: Tensor, funds: Tensor) -> Tensor:
    """Which entries their row's funds pay for, highest priority first. `rows` is sorted."""
    if not len(rows):
        return torch.zeros_like(rows, dtype=torch.bool)
    order = priority.argsort(descending=True, stable=True)
    order = order[rows[order].argsort(stable=True)]
    place = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    queues = price.new_zeros(len(funds), int(place.max()) + 1)
    queues[rows, place] = price[order]
    served = queues.cumsum(1)[rows, place] <= funds[rows]
    return torch.empty_like(served).index_put_((order,), served)


def _check_on_grid(images: Tensor, low: Tensor, high: Tensor, levels: int) -> None:
    spacing = (high - low) / (levels - 1)
    error = (images - low - ((images - low) / spacing).round() * spacing).abs()
    off_grid = error > rounding_slack(low, high, images.dtype)
    if off_grid.any():
        raise ValueError(
            f"levels={levels} needs images that are on that grid already, but one holds "
            f"{images[off_grid][0].item():.6g}: check bounds, or round the images first, as in "
            f"(images * {levels - 1}).round() / {levels - 1}"
        )
