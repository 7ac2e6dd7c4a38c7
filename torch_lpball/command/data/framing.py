"""From a picture of any size to the pixels that the model is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torch_lpball.command.data.images import is_ours, resampling, to_tensor
from torch_lpball.command.data.pixels import UnreadableImageError

if TYPE_CHECKING:
    from PIL.Image import Image

_MAX_ASPECT = 200  # A library scales the whole picture before it crops.


@dataclass(frozen=True)
class Framing:
    """How to scale and crop.

    Attributes:
        shape: The channels, height and width of the result.
        crop: The share of the scaled picture's shorter side that is kept, at its centre.
        interpolation: The name of one of Pillow's filters.
        stretch: Whether to scale each side by itself, and so distort the picture.
        library: The model's own code for all this, which then takes the place of ours.
    """

    shape: tuple[int, int, int]
    crop: float = 1.0
    interpolation: str = "bicubic"
    stretch: bool = False
    library: Callable[["Image"], Tensor] | None = None

    def __call__(self, image: "Image") -> Tensor:
        """The uint8 pixels."""
        _, height, width = self.shape
        # An adversarial image has been framed, and a second time would wipe its perturbation out.
        if is_ours(image) and image.size == (width, height):
            return to_tensor(image, self.shape)
        if self.library is not None:
            if max(image.size) > _MAX_ASPECT * min(image.size):
                raise UnreadableImageError(f"one side is over {_MAX_ASPECT} times the other")
            return self.library(image)
        if self.crop < 1 or self.stretch:
            image = image.resize((width, height), resampling(self.interpolation), self._box(image))
        return to_tensor(image, self.shape, self.interpolation)

    def describe(self) -> str:
        """The scaling and the crop, in a few words."""
        cropping = f"crop {self.crop:.4g}" if self.crop < 1 or not self.stretch else "no crop"
        return f"{self.interpolation}, {'stretched, ' * self.stretch}{cropping}"

    def _box(self, image: "Image") -> tuple[float, float, float, float]:
        """The part that torchvision's `Resize` and `CenterCrop` would keep."""
        kept = self.shape[:0:-1]
        scaled = [_floor(side / self.crop) for side in kept]
        if not self.stretch:
            zoom = max(new / old for new, old in zip(scaled, image.size, strict=True))
            scaled = [_floor(old * zoom) for old in image.size]
        (left, right), (top, bottom) = (
            [(round((new - side) / 2) + end) * old / new for end in (0, side)]
            for side, new, old in zip(kept, scaled, image.size, strict=True)
        )
        return left, top, right, bottom


def _floor(length: float) -> int:
    return math.floor(length + 1e-6)  # 224 / (224 / 232) falls just short of 232.
