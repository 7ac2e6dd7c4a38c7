import io

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms
from torchvision import transforms

from torch_lpball.command.data.framing import Framing
from torch_lpball.command.data.images import encode_png, read_image, to_tensor
from torch_lpball.command.data.pixels import UnreadableImageError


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


RGB = np.random.default_rng(0).integers(256, size=(5, 7, 3), dtype=np.uint8)
GREY = RGB[..., 0]
DEEP = RGB.astype(np.uint16) * 257
TWELVE_BITS = np.rint(GREY * (4095 / 255)).astype(np.uint16)
HALF = np.full((5, 7, 1), 102, np.uint8)


def tag(code, value):
    return {"extratags": [(code, "H", 1, value)]}


@pytest.mark.parametrize(
    ("stored", "options", "shown"),
    [
        (GREY, tag(274, 6), np.rot90(GREY, -1)),
        (DEEP, tag(274, 8), np.rot90(RGB)),
        (
            GREY,
            {"colormap": np.tile(np.arange(256, dtype="u2") * 257, (3, 1))} | tag(274, 6),
            np.rot90(GREY, -1),
        ),
        (DEEP.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, RGB),
        (DEEP, {"compression": "lzw", "byteorder": ">", "tile": (16, 16)}, RGB),
        (DEEP[..., 0], {"photometric": "miniswhite"}, 255 - GREY),
        (GREY > 127, {"photometric": "miniswhite"}, 255 * (GREY <= 127)),
        (GREY.astype(np.uint32) * 0x01010101, {}, GREY),
        (GREY.astype(np.int32) * 0x00808080, {}, GREY),
        (TWELVE_BITS, tag(281, 4095), GREY),
        (TWELVE_BITS, {"bitspersample": 12}, GREY),
        (RGB.astype(np.float32) / 255, {"photometric": "rgb"}, RGB),
        (np.dstack([RGB // 5 * 5, HALF]), {"extrasamples": ["unassalpha"]}, RGB // 5 * 2 + 153),
        (np.dstack([RGB // 5 * 2, HALF]), {"extrasamples": ["assocalpha"]}, RGB // 5 * 2 + 153),
        (np.stack([GREY, 0 * GREY]), {"photometric": "minisblack"}, GREY),
    ],
)
def test_a_tiff_is_the_picture_that_a_viewer_shows(tmp_path, stored, options, shown):
    tifffile.imwrite(tmp_path / "scan.tif", stored, **options)
    expected = shown if shown.ndim == 3 else np.dstack([shown] * 3)
    assert np.array_equal(read_image(tmp_path / "scan.tif"), expected)


@pytest.mark.parametrize(
    ("stored", "options", "reason"),
    [
        (TWELVE_BITS, {}, "12 of 16 bits"),
        (GREY.astype(np.int32), {}, "8 of 32 bits"),
        (GREY.astype(np.int16) * -128, {}, "outside 0 to 32767"),
        (RGB.astype(np.float32), {"photometric": "rgb"}, "outside 0 to 1"),
        (RGB, {"photometric": "minisblack", "planarconfig": "contig"}, "not grey or RGB"),
    ],
)
def test_a_tiff_that_viewers_disagree_on_is_refused(tmp_path, stored, options, reason):
    tifffile.imwrite(tmp_path / "scan.tif", stored, **options)
    with pytest.raises(UnreadableImageError, match=reason):
        read_image(tmp_path / "scan.tif")


DISPLAY_P3 = {
    "whitepoint": [0.3127, 0.3290, 1],
    "primaries": [0.68, 0.32, 1, 0.265, 0.69, 1, 0.15, 0.06, 1],
    "gamma": 2.2,
}


@pytest.mark.parametrize("name", ["photo.jpg", "photo.png", "photo.tif"])
@pytest.mark.parametrize(
    ("profile", "to_srgb"),
    [
        (
            imagecodecs.cms_profile("adobergb"),
            [[1.3983, -0.3983, 0], [0, 1, 0], [0, -0.0429, 1.0429]],
        ),
        (
            imagecodecs.cms_profile("rgb", **DISPLAY_P3),
            [[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]],
        ),
    ],
    ids=["Adobe RGB", "P3"],
)
def test_a_wide_gamut_is_converted(tmp_path, name, profile, to_srgb):
    colour = (200, 110, 70)
    Image.new("RGB", (8, 8), colour).save(tmp_path / name, icc_profile=profile)
    stored = np.array(Image.open(tmp_path / name).getpixel((0, 0)))
    expected = 255 * (1.055 * (np.array(to_srgb) @ (stored / 255) ** 2.2) ** (1 / 2.4) - 0.055)
    assert read_image(tmp_path / name).getpixel((0, 0)) == pytest.approx(expected, abs=1.5)


@pytest.mark.parametrize("broken", [False, True])
def test_srgb_and_broken_profiles_change_nothing(tmp_path, broken):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(RGB).save(tmp_path / "a.png", icc_profile=profile[: 99 if broken else None])
    assert np.array_equal(read_image(tmp_path / "a.png"), RGB)


@pytest.mark.parametrize("size", [(90, 61), (47, 133), (28, 28)])
def test_a_crop_is_torchvisions(size):
    noise = np.random.default_rng(0).integers(256, size=(*size, 3), dtype=np.uint8)
    theirs = transforms.Compose(
        [transforms.Resize(32), transforms.CenterCrop(28), transforms.PILToTensor()]
    )
    ours = Framing((3, 28, 28), crop=0.875, interpolation="bilinear")
    image = Image.fromarray(noise)
    assert (ours(image).int() - theirs(image)).abs().max() <= 1


def test_an_adversarial_image_is_not_framed_twice(tmp_path):
    pixels = torch.randint(256, (3, 28, 28), dtype=torch.uint8)
    (tmp_path / "saved.png").write_bytes(encode_png(pixels))
    assert torch.equal(Framing((3, 28, 28), crop=0.875)(read_image(tmp_path / "saved.png")), pixels)
