"""Reading photographs, cutting them up and drawing results, for the examples on images."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from PIL import Image, ImageOps
from skimage import data
from skimage.metrics import peak_signal_noise_ratio
from skimage.util import img_as_float32, montage
from torch.nn.functional import fold, unfold

PATCH, STRIDE = 8, 2


def photograph_parser(
    description: str | None, output: str, sample: str = "camera"
) -> argparse.ArgumentParser:
    """The options that the examples share. `sample` is one of scikit-image's grey images."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("image", nargs="?", type=Path, help=f"default: scikit-image's {sample}")
    parser.set_defaults(sample=sample)
    parser.add_argument("--output", type=picture_path, default=output, help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="a small run of a second or two")
    return parser


def picture_path(text: str) -> Path:
    """Refuse a bad destination now, and not after a minute's work."""
    path = Path(text)
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    if path.suffix.lower() not in {".png", ".jpg", ".jpeg", ".pdf", ".svg"}:
        raise argparse.ArgumentTypeError(f"{path} must end in .png, .jpg, .pdf or .svg")
    return path


def noise_level(text: str) -> float:
    """A standard deviation in grey levels, as a fraction of white."""
    if not 1 <= float(text) <= 255:
        raise argparse.ArgumentTypeError(f"must be from 1 to 255 grey levels, got {text}")
    return float(text) / 255


def load_photograph(options: argparse.Namespace, multiple_of: int = 1) -> np.ndarray:
    """The chosen image in shades of grey from 0 to 1, shrunk to at most 512 pixels a side."""
    if options.image is None:
        image = Image.fromarray(img_as_float32(getattr(data, options.sample)()))
    elif options.image.resolve() == options.output.resolve():
        raise SystemExit(f"--output would overwrite {options.image}: choose another name")
    else:
        try:
            with Image.open(options.image) as file:
                image = Image.fromarray(_shades(ImageOps.exif_transpose(file)))
        except (OSError, Image.DecompressionBombError) as error:
            raise SystemExit(f"cannot read {options.image} as an image: {error}") from error
    image.thumbnail((64, 64) if options.quick else (512, 512))
    if min(image.size) < 2 * PATCH:
        raise SystemExit(f"the image needs {2 * PATCH} pixels a side, and has {image.size}")
    width, height = (side - side % multiple_of for side in image.size)
    return np.asarray(image)[:height, :width].clip(0, 1)


def _shades(image: Image.Image) -> np.ndarray:
    if image.mode.startswith(("I", "F")):  # Pillow would clip these deep modes at 255.
        shades = np.asarray(image, dtype=np.float32)
        return shades / max(shades.max(), 1)
    paper = Image.new("RGBA", image.size, "white")
    opaque = Image.alpha_composite(paper, image.convert("RGBA"))
    return np.asarray(opaque.convert("L"), dtype=np.float32) / 255


def cut(image: torch.Tensor) -> torch.Tensor:
    """Overlapping patches, one a row."""
    return unfold(image[None], PATCH, stride=STRIDE).T


def paste(patches: torch.Tensor, shape: torch.Size) -> torch.Tensor:
    """The image in which each pixel is the mean of the patches over it."""
    total = fold(patches.T, shape, PATCH, stride=STRIDE)
    return (total / fold(torch.ones_like(patches.T), shape, PATCH, stride=STRIDE))[0]


def add_noise(image: np.ndarray, sigma: float) -> np.ndarray:
    """The image plus seeded Gaussian noise."""
    return image + sigma * np.random.default_rng(0).standard_normal(image.shape, dtype=np.float32)


def psnr(clean: np.ndarray, estimate: np.ndarray) -> float:
    """Peak signal-to-noise ratio in dB of the estimate as it is displayed, clipped to 0..1."""
    return peak_signal_noise_ratio(clean, estimate.clip(0, 1), data_range=1)


def show_image(axes: Axes, image: np.ndarray, title: str) -> None:
    """Draw an image whose shades run from 0 to 1."""
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()


def show_patches(axes: Axes, patches: np.ndarray, title: str) -> None:
    """Draw flattened patches as a grid of tiles, each at full contrast."""
    peaks = np.abs(patches).max(axis=1, keepdims=True).clip(min=1e-12)
    tiles = (0.5 + patches / (2 * peaks)).reshape(-1, PATCH, PATCH)
    show_image(axes, montage(tiles, fill=1, padding_width=1), title)
