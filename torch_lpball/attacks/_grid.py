"""The evenly spaced values of `levels`: which grid the images are on, and rounding to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lpball.attacks._checks import rounding_slack


@dataclass(frozen=True)
class Grid:
    """The values `origin + span * level / top`, for the levels from 0 to `top`."""

    origin: Tensor
    span: Tensor
    top: int

    @classmethod
    def under(cls, images: Tensor, low: Tensor, high: Tensor, levels: int) -> "Grid":
        """The first of the likely grids that the images are on."""
        misfits = []
        for first, last in _likely_ranges(low, high, levels):
            grid = cls(first, (last - first).where(last > first, 1), levels - 1)
            nearest = grid.value(grid.level(images).round_().clamp_(0, grid.top))
            off_grid = (images - nearest).abs_() > rounding_slack(first, last, images.dtype)
            if not off_grid.any():
                return grid
            misfits.append(images[off_grid][0].item())
        raise ValueError(
            f"levels={levels} needs images that are on that grid already, but one holds "
            f"{misfits[0]:.6g}: check bounds, or round the images first, as in "
            f"(images * {levels - 1}).round() / {levels - 1}. For a box around each image, keep "
            "the images in [0, 1] and normalise them inside the model"
        )

    def level(self, values: Tensor) -> Tensor:
        return (values - self.origin) / self.span * self.top

    def value(self, levels: Tensor) -> Tensor:
        return self.origin + self.span * levels / self.top

    def add(
        self,
        old: Tensor,
        change: Tensor,
        bounds: tuple[Tensor, Tensor],
        costs: Callable[[Tensor], Tensor],
        funds: Tensor,
        *,
        outwards: bool,
    ) -> Tensor:
        """`old + change` on the grid, all in slots.

        A group is rounded to the nearest levels (or `outwards`) while its row's funds last, and
        inwards after that.
        """
        low, high = bounds
        slack = rounding_slack(self.origin, self.origin + self.span, old.dtype)
        leeway = (slack / self.span * self.top).clamp_(max=0.25)
        first = (self.level(low) - leeway).ceil_().clamp_(min=0)
        last = (self.level(high) + leeway).floor_().clamp_(max=self.top)
        start, sign = self.level(old).round_(), change.sign()
        most = torch.where(sign > 0, last - start, start - first).clamp_(min=0)
        wanted = (change.abs() / self.span * self.top).minimum(most)

        def move(steps: Tensor) -> tuple[Tensor, Tensor]:
            # A bound such as `image + 8 / 255` may miss its level by a rounding.
            value = self.value(start + steps * sign).clamp_(low, high).to(old.dtype)
            value = value.where(steps > 0, old)
            # The budget must hold both for the floats and for the file they are saved to.
            size = torch.maximum((value.double() - old).abs_(), steps * self.span / self.top)
            return value, size

        steps = wanted.floor()
        steps -= (move(steps)[1] > change.abs()).double()
        inner, inner_size = move(steps.clamp(min=0))
        outer, outer_size = move(wanted.ceil() if outwards else wanted.round())
        spent = costs(inner_size)
        queue = (wanted - steps).amax(1, keepdim=True).argsort(dim=2, descending=True, stable=True)
        owed = (costs(outer_size) - spent).gather(2, queue).cumsum(2) + spent.sum(2, keepdim=True)
        paid = owed <= funds[:, None, None]
        return outer.where(paid.scatter(2, queue, paid), inner)


def _likely_ranges(low: Tensor, high: Tensor, levels: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Bounds that vary only by channel are the range of the data. Others are a box within it."""
    shape = torch.broadcast_shapes(low.shape, high.shape)
    is_box = shape[0] > 1 or sum(size > 1 for size in shape) > 1
    if not is_box:
        yield low, high
    zero = low.new_zeros((1,) * low.ndim)
    for end in (1, levels - 1):
        inside = (low >= 0).all() and (high <= end).all()
        # A box that was not cut to the range sticks out of it, but not by its whole length.
        if inside or (is_box and (low > -end).all() and (high < 2 * end).all()):
            yield zero, zero + end
    if is_box:
        yield low, high
        for channel in (1, low.ndim - 1):  # normalised images, whose boxes reach both ends
            others = [dim for dim in range(low.ndim) if dim != channel]
            yield low.amin(others, keepdim=True), high.amax(others, keepdim=True)
