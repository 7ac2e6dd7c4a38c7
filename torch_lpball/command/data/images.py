"""Image files, as people really save them, to and from 8-bit tensors."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_lpball.core.extras import require

if TYPE_CHECKING:
    from PIL.Image import Image

MAX_PIXELS = 64_000_000

# Pillow goes by content, not by suffix, and some of its other readers start outside programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")
# HEIC cannot be read, but a folder of photos should hear so rather than seem empty.
SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp"}
    | {".ppm", ".pgm", ".pbm", ".avif", ".heic", ".heif"}
)


class UnreadableImageError(ValueError):
    """The file is corrupt, too large, or not an image. The message says which."""


def read_image(path: Path) -> "Image":
    """Decode a file as a viewer would show it: upright, 8-bit RGB, and on white if transparent."""
    pillow = require("PIL.Image", "attacks")
    if not path.is_file():
        raise UnreadableImageError("not a regular file")
    pillow.init()
    formats = [name for name in _FORMATS if name in pillow.OPEN]
    too_large = f"more than the limit of {MAX_PIXELS:,} pixels"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Odd metadata, and sizes that are refused below.
            with pillow.open(path, formats=formats) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise UnreadableImageError(too_large)
                return _to_rgb(require("PIL.ImageOps", "attacks").exif_transpose(image))
    except UnreadableImageError:
        raise
    except pillow.DecompressionBombError as error:
        raise UnreadableImageError(too_large) from error
    except pillow.UnidentifiedImageError as error:
        raise UnreadableImageError(f"not an image in {', '.join(formats)} format") from error
    except Exception as error:  # Decoders raise almost any type on damaged data.
        raise UnreadableImageError(f"cannot be decoded ({error})") from error


def _to_rgb(image: "Image") -> "Image":
    pillow = require("PIL.Image", "attacks")
    if image.mode == "F" or image.mode.startswith("I"):
        # Pillow's own conversion clips deep images at 255 instead of scaling them.
        white = 1 if image.mode == "F" else 65535
        values = np.asarray(image, dtype=np.float32)
        if not 0 <= values.min() <= values.max() <= white:
            raise UnreadableImageError(f"pixel values lie outside 0 to {white}")
        image = pillow.fromarray(np.rint(values * (255 / white)).astype(np.uint8))
    if image.has_transparency_data:
        paper = pillow.new("RGBA", image.size, "white")
        image = pillow.alpha_composite(paper, image.convert("RGBA"))
    return image.convert("RGB")


def to_tensor(image: "Image", shape: Sequence[int]) -> Tensor:
    """Scale and centre-crop an image to a uint8 `(channels, height, width)` tensor."""
    channels, height, width = shape
    if image.size != (width, height):
        image = require("PIL.ImageOps", "attacks").fit(image, (width, height))
    pixels = np.array(image.convert("L" if channels == 1 else "RGB"))
    return torch.from_numpy(pixels).view(height, width, channels).permute(2, 0, 1)


def to_image(pixels: Tensor) -> "Image":
    """The Pillow image of a uint8 `(channels, height, width)` tensor."""
    return require("PIL.Image", "attacks").fromarray(pixels.permute(1, 2, 0).squeeze(2).numpy())


def encode_png(pixels: Tensor) -> bytes:
    """The PNG file of a uint8 `(channels, height, width)` tensor."""
    buffer = io.BytesIO()
    to_image(pixels).save(buffer, "PNG")
    return buffer.getvalue()
