"""Grey and RGB TIFFs, read with tifffile: Pillow misreads or refuses many of their layouts."""

import logging
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from torch_lpball.command.data.pixels import (
    MAX_PIXELS,
    TOO_LARGE,
    UnreadableImageError,
    to_eight_bits,
)
from torch_lpball.core.extras import require

if TYPE_CHECKING:
    from PIL.Image import Image

_COLOURS = {"MINISWHITE": 1, "MINISBLACK": 1, "RGB": 3}
_PREMULTIPLIED, _STRAIGHT = 1, 2  # The kinds of alpha, in the tag ExtraSamples.
_ORIENTATION = 0x0112


def is_tiff(file: IO[bytes]) -> bool:
    """Whether the file starts as a TIFF or a BigTIFF does."""
    start = file.read(4)
    file.seek(0)
    return start in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_tiff(file: IO[bytes]) -> "Image | None":
    """The first page, upright and in 8 bits. None leaves a palette, CMYK or YCbCr to Pillow."""
    pillow, tifffile = require("PIL.Image", "attacks"), require("tifffile", "attacks")
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # It logs every odd tag.
    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        if max(page.imagewidth * page.imagelength, page.tilewidth * page.tilelength) > MAX_PIXELS:
            raise UnreadableImageError(TOO_LARGE)
        photometric = tifffile.PHOTOMETRIC(page.photometric).name
        if photometric not in _COLOURS:
            if page.bitspersample > 8 and page.planarconfig != tifffile.PLANARCONFIG.CONTIG:
                raise UnreadableImageError(f"planar {photometric} of over 8 bits is not supported")
            return None
        pixels = _pixels(page, _COLOURS[photometric], inverted=photometric == "MINISWHITE")
        image = pillow.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
        image.info["icc_profile"] = page.tags.valueof("InterColorProfile")
        image.getexif()[_ORIENTATION] = int(page.tags.valueof("Orientation", 1))
    return require("PIL.ImageOps", "attacks").exif_transpose(image)


def _pixels(page: Any, colours: int, inverted: bool) -> np.ndarray:
    """The colours of each pixel, then its opacity if it has one."""
    alpha = page.extrasamples[0] if page.extrasamples else None
    has_alpha = alpha in (_PREMULTIPLIED, _STRAIGHT)
    padded = colours == 3 and page.samplesperpixel == 4
    if page.imagedepth > 1 or (page.samplesperpixel != colours + has_alpha and not padded):
        raise UnreadableImageError("it holds a volume or channels that are not grey or RGB")
    # tifffile's full shape has the channels first if they lie in planes, and otherwise last.
    planes = page.asarray().reshape(page.shaped)[:, 0]
    values = planes.transpose(1, 2, 0, 3).reshape(page.imagelength, page.imagewidth, -1)
    white = _white(page, values)
    pixels = to_eight_bits(values[..., :colours], white)
    if inverted:
        pixels = 255 - pixels
    if not has_alpha:
        return pixels
    full = white or (1 if values.dtype.kind == "f" else np.iinfo(values.dtype).max)
    opacity = to_eight_bits(values[..., colours:], full)
    if alpha == _PREMULTIPLIED:  # On white, what is missing from the opacity is simply added.
        return np.minimum(pixels, opacity) + (255 - opacity)
    return np.concatenate([pixels, opacity], axis=-1)


def _white(page: Any, values: np.ndarray) -> float | None:
    """The value of white, where the file gives its depth."""
    if values.dtype.kind == "f":
        return None
    bits = int(np.max(page.bitspersample))
    if bits < 8 * values.itemsize:
        return 2**bits - 1
    # Some writers give the brightest pixel here. A depth is one less than a power of two.
    stated = int(np.max(page.tags.valueof("MaxSampleValue", 0)))
    is_depth = 255 <= stated < 2**bits - 1 and stated & (stated + 1) == 0
    return stated if is_depth else None
