"""From the values that a file stores to the 8-bit sRGB that a viewer shows."""

import functools
import io
from typing import TYPE_CHECKING

import numpy as np

from torch_lpball.core.extras import require

if TYPE_CHECKING:
    from PIL.Image import Image
    from PIL.ImageCms import ImageCmsTransform

MAX_PIXELS = 64_000_000
TOO_LARGE = f"more than the limit of {MAX_PIXELS:,} pixels"
# Scientific cameras put 12 bits or fewer into 16. A viewer shows black, or stretches them.
_SPARE_BITS = 4


class UnreadableImageError(ValueError):
    """The file is corrupt, too large, or not an image. The message says which."""


def to_eight_bits(values: np.ndarray, white: float | None) -> np.ndarray:
    """Scale values from 0 to `white`. By default that is 1, or the most that the integers hold."""
    if white is None and values.dtype.kind in "ui":
        white = np.iinfo(values.dtype).max
        if values.itemsize > 1 and 0 < values.max() <= white >> _SPARE_BITS:
            raise UnreadableImageError(
                f"its values use {int(values.max()).bit_length()} of {8 * values.itemsize} bits, "
                "so white is unknown; scale it to the full range"
            )
    white = white or 1
    if not 0 <= values.min() <= values.max() <= white:
        raise UnreadableImageError(f"pixel values lie outside 0 to {white}")
    if values.dtype == np.uint8 and white == 255:
        return values
    return np.rint(values.astype(np.float32) * (255 / white)).astype(np.uint8)


def as_displayed(image: "Image") -> "Image":
    """Convert any of Pillow's modes to sRGB, laid on white."""
    pillow = require("PIL.Image", "attacks")
    profile = image.info.get("icc_profile")
    if image.mode == "F" or image.mode.startswith("I"):
        # Pillow's own conversion clips deep images at 255 instead of scaling them.
        values = np.asarray(image, np.float32 if image.mode == "F" else np.uint16)
        image = pillow.fromarray(to_eight_bits(values, None))
    opacity = image.convert("RGBA").getchannel("A") if image.has_transparency_data else None
    mode = {"1": "L", "L": "L", "LA": "L", "CMYK": "CMYK"}.get(image.mode, "RGB")
    transform = _to_srgb(profile, mode) if isinstance(profile, bytes) else None
    image = image.convert("RGB") if transform is None else transform.apply(image.convert(mode))
    if opacity is None:
        return image
    return pillow.composite(image, pillow.new("RGB", image.size, "white"), opacity)


@functools.lru_cache(maxsize=8)
def _to_srgb(profile: bytes, mode: str) -> "ImageCmsTransform | None":
    """None for sRGB itself, and for a profile that a viewer would ignore as broken."""
    cms, pillow = require("PIL.ImageCms", "attacks"), require("PIL.Image", "attacks")
    try:
        transform = cms.buildTransform(io.BytesIO(profile), cms.createProfile("sRGB"), mode, "RGB")
    except cms.PyCMSError:
        return None
    # The many profiles of sRGB differ by rounding, which must not move a photo's values.
    steps = np.linspace(0, 255, 6, dtype=np.uint8)
    colours = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(1, -1, 3)
    chart = pillow.fromarray(colours).convert(mode)
    moved = np.asarray(transform.apply(chart), int) - np.asarray(chart.convert("RGB"))
    return transform if np.abs(moved).max() > 1 else None
