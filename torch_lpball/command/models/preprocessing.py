"""A library's preprocessing, split into the framing before an attack and the normalising inside.

The split is measured on plain pictures, since every library words its options in another way.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torch_lpball.command.data.framing import Framing
from torch_lpball.command.models.victim import Victim, from_module
from torch_lpball.core.extras import require

if TYPE_CHECKING:
    from PIL.Image import Image

_SQUARE, _WIDE = (256, 256), (320, 256)
_TEST_COLOUR = (40, 120, 220)


@dataclass(frozen=True)
class Preprocessing:
    """The library's own `transform`, and the settings that serve when a flag overrides a part."""

    transform: Callable[["Image"], Tensor]
    channels: int
    crop: float
    interpolation: str
    stretch: bool = False

    def victim(self, model: nn.Module, classes: list[str] | None, device: torch.device) -> Victim:
        """The model, with the framing, mean and std that together equal the transform."""
        black, white = (self._of_colour((level,) * 3) for level in (0, 255))
        std = 1 / (white - black)
        mean = -black * std
        shown = 255 * (self._of_colour(_TEST_COLOUR) * std + mean)
        reverses = self._is_bgr(shown)

        def in_rgb_order(values: Tensor) -> Tensor:
            return values.flip(0) if reverses else values

        def pixels(image: "Image") -> Tensor:
            values = self._run(image) * std[:, None, None] + mean[:, None, None]
            return in_rgb_order(values * 255).round().clamp(0, 255).to(torch.uint8)

        channels, height, width = shape = self._run(_plain("black", _SQUARE)).shape
        framing = Framing((channels, height, width), self.crop, self.interpolation, self.stretch)
        if self._run(_plain("black", _WIDE)).shape == shape:  # Or else batches could not be made.
            framing = replace(framing, library=pixels)
        victim = from_module(
            model,
            type(model).__name__,
            device,
            shape=framing.shape,
            framing=framing,
            mean=_rounded(in_rgb_order(mean)),
            std=_rounded(in_rgb_order(std)),
            classes=classes,
        )
        return replace(victim, forward=lambda images: model(images.flip(1))) if reverses else victim

    def _run(self, image: "Image") -> Tensor:
        with torch.device("cpu"):
            return self.transform(image.convert("L" if self.channels == 1 else "RGB")).double()

    def _of_colour(self, colour: tuple[int, ...]) -> Tensor:
        values = self._run(_plain(colour, _SQUARE))
        _, height, width = values.shape
        return values[:, height // 2, width // 2]

    def _is_bgr(self, shown: Tensor) -> bool:
        """Tell the order of the channels from what became of the test colour."""
        given = _plain(_TEST_COLOUR, (1, 1)).convert("L" if len(shown) == 1 else "RGB").tobytes()
        found = shown.round().tolist()
        if list(given) not in (found, found[::-1]):
            raise ValueError("it does more to a pixel than to shift and scale each channel")
        return list(given) != found


def _plain(colour: str | tuple[int, ...], size: tuple[int, int]) -> "Image":
    return require("PIL.Image", "attacks").new("RGB", size, colour)


def _rounded(values: Tensor) -> list[float]:
    """Without the noise of float32, so that the settings of a run agree between machines."""
    return [float(f"{round(value, 9):.6g}") + 0.0 for value in values.tolist()]
