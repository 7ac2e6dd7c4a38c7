import io

import numpy as np
import pytest
import torch
from PIL import Image

from torch_lpball.command.data.images import UnreadableImageError, encode_png, read_image, to_tensor


def palette_image():
    image = Image.new("P", (4, 4), 1)
    image.putpalette([0, 0, 0, 10, 20, 30])
    return image


@pytest.mark.parametrize(
    ("image", "name", "options", "colour"),
    [
        (Image.new("L", (4, 4), 77), "grey.png", {}, (77, 77, 77)),
        (Image.new("1", (4, 4), 1), "bits.png", {}, (255, 255, 255)),
        (Image.new("I;16", (4, 4), 257 * 100), "deep.png", {}, (100, 100, 100)),
        (Image.new("I", (4, 4), 257 * 100), "deep.pgm", {}, (100, 100, 100)),
        (Image.new("I;16B", (4, 4), 257 * 100), "deep.tif", {}, (100, 100, 100)),
        (Image.new("F", (4, 4), 0.2), "float.tif", {}, (51, 51, 51)),
        (Image.new("CMYK", (4, 4), (255, 0, 0, 0)), "print.tif", {}, (0, 255, 255)),
        (Image.new("RGBA", (4, 4), (1, 2, 3, 255)), "opaque.png", {}, (1, 2, 3)),
        (Image.new("RGBA", (4, 4), (0, 0, 0, 51)), "faint.png", {}, (204, 204, 204)),
        (Image.new("LA", (4, 4), (9, 0)), "clear.png", {}, (255, 255, 255)),
        (palette_image(), "palette.gif", {}, (10, 20, 30)),
        (palette_image(), "keyed.png", {"transparency": 1}, (255, 255, 255)),
        (Image.new("RGB", (4, 4), (1, 2, 3)), "misnamed.jpg", {"format": "PNG"}, (1, 2, 3)),
    ],
)
def test_every_mode_gives_the_colour_that_a_viewer_shows(tmp_path, image, name, options, colour):
    image.save(tmp_path / name, **options)
    assert read_image(tmp_path / name).getpixel((0, 0)) == colour


def test_exif_rotation_is_applied(tmp_path):
    stored = np.arange(6, dtype=np.uint8).reshape(2, 3)
    exif = Image.Exif()
    exif[0x0112] = 6  # Turn clockwise to view.
    Image.fromarray(stored).save(tmp_path / "photo.png", exif=exif)
    shown = np.asarray(read_image(tmp_path / "photo.png"))[..., 0]
    assert shown.tolist() == [[3, 0], [4, 1], [5, 2]]


def test_other_sizes_are_cropped_and_not_squeezed():
    wide = Image.new("RGB", (192, 64), "red")
    wide.paste("blue", (56, 0, 136, 64))
    pixels = to_tensor(wide, (3, 32, 32))
    assert pixels.shape == (3, 32, 32)
    assert pixels.flatten(1).unique(dim=1).tolist() == [[0], [0], [255]]


@pytest.mark.parametrize("channels", [1, 3])
def test_png_is_lossless(channels):
    pixels = torch.randint(256, (channels, 5, 7), dtype=torch.uint8)
    assert torch.equal(to_tensor(Image.open(io.BytesIO(encode_png(pixels))), pixels.shape), pixels)


@pytest.mark.parametrize(
    ("contents", "reason"),
    [
        (b"", "not an image"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 1 1\n", "not an image"),
        (b"P6 4 4 255 cut short", "cannot be decoded"),
        (b"P6 9000 9000 255 ", "limit of 64,000,000 pixels"),
        (b"P6 90000 90000 255 ", "limit of 64,000,000 pixels"),
    ],
)
def test_bad_files_are_refused_with_a_reason(tmp_path, contents, reason):
    (tmp_path / "bad.png").write_bytes(contents)
    with pytest.raises(UnreadableImageError, match=reason):
        read_image(tmp_path / "bad.png")
