"""Image files, as people really save them, to and from 8-bit tensors."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_lpball.command.data.pixels import (
    MAX_PIXELS,
    TOO_LARGE,
    UnreadableImageError,
    as_displayed,
)
from torch_lpball.command.data.tiff import is_tiff, read_tiff
from torch_lpball.core.extras import require

if TYPE_CHECKING:
    from PIL.Image import Image

# Pillow goes by content, not by suffix, and some of its other readers start outside programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")
# HEIC cannot be read, but a folder of photos should hear so rather than seem empty.
SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp"}
    | {".ppm", ".pgm", ".pbm", ".avif", ".heic", ".heif"}
)
_OUR_MARK = ("Software", "lpball-attack")


def read_image(path: Path) -> "Image":
    """Decode a file as a viewer would show it: upright, 8-bit sRGB, on white if transparent."""
    pillow = require("PIL.Image", "attacks")
    if not path.is_file():
        raise UnreadableImageError("no such file")
    pillow.init()
    formats = [name for name in _FORMATS if name in pillow.OPEN]
    try:
        # Given a path, Pillow maps the file, and then scrambles a TIFF that it has to turn.
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Odd metadata, and sizes that are refused below.
            image = read_tiff(file) if is_tiff(file) else None
            return as_displayed(_read_with_pillow(file, formats) if image is None else image)
    except (UnreadableImageError, ModuleNotFoundError, MemoryError):
        raise
    except pillow.DecompressionBombError as error:
        raise UnreadableImageError(TOO_LARGE) from error
    except pillow.UnidentifiedImageError as error:
        raise UnreadableImageError(f"not an image in {', '.join(formats)} format") from error
    except Exception as error:  # Decoders raise almost any type on damaged data.
        raise UnreadableImageError(f"cannot be decoded ({error})") from error


def _read_with_pillow(file: IO[bytes], formats: list[str]) -> "Image":
    with require("PIL.Image", "attacks").open(file, formats=formats) as image:
        if image.width * image.height > MAX_PIXELS:
            raise UnreadableImageError(TOO_LARGE)
        return require("PIL.ImageOps", "attacks").exif_transpose(image)


def to_tensor(image: "Image", shape: Sequence[int], interpolation: str = "bicubic") -> Tensor:
    """Scale and centre-crop an image to a uint8 `(channels, height, width)` tensor."""
    channels, height, width = shape
    if image.size != (width, height):
        fit = require("PIL.ImageOps", "attacks").fit
        image = fit(image, (width, height), resampling(interpolation))
    pixels = np.array(image.convert("L" if channels == 1 else "RGB"))
    return torch.from_numpy(pixels).view(height, width, channels).permute(2, 0, 1)


def resampling(interpolation: str) -> int:
    """Pillow's filter of that name."""
    return require("PIL.Image", "attacks").Resampling[interpolation.upper()]


def to_image(pixels: Tensor) -> "Image":
    """The Pillow image of a uint8 `(channels, height, width)` tensor."""
    return require("PIL.Image", "attacks").fromarray(pixels.permute(1, 2, 0).squeeze(2).numpy())


def encode_png(pixels: Tensor) -> bytes:
    """The PNG file of a uint8 `(channels, height, width)` tensor, marked as the command's."""
    buffer, text = io.BytesIO(), require("PIL.PngImagePlugin", "attacks").PngInfo()
    text.add_text(*_OUR_MARK)
    to_image(pixels).save(buffer, "PNG", pnginfo=text)
    return buffer.getvalue()


def is_ours(image: "Image") -> bool:
    """Whether the image was read from a file of `encode_png`."""
    return _OUR_MARK in image.info.items()
