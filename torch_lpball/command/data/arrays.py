"""An `.npz` file of images and labels."""

import math
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torch_lpball.command.data.samples import Sample, in_turns
from torch_lpball.command.errors import blaming
from torch_lpball.command.notes import Notes, first_few

MAX_BYTES = 2_000_000_000
_LABEL_WORDS = re.compile(r"label|target|(?<![a-z])y(?![a-z])", re.IGNORECASE)
_BRIGHT = 16  # Normalised images stay far below this, and images from 0 to 255 pass it.

Shapes = dict[str, tuple[int, ...]]


def array_samples(path: Path, with_labels: bool, notes: Notes) -> list[Sample]:
    """Read the one array of images, or the test split's, and the labels that go with it."""
    unreadable = f"{path} is not a file of plain arrays from numpy.savez"
    with blaming(unreadable):
        shapes, sizes = _headers(path)
    images_key = _images_key(path, shapes)
    labels_key = _labels_key(path, shapes, images_key) if with_labels else None
    keys = [images_key] + ([labels_key] if labels_key else [])
    if (size := sum(sizes[key] for key in keys)) > MAX_BYTES:
        raise ValueError(
            f"{path} unpacks to {size:,} bytes, more than the limit of {MAX_BYTES:,}; "
            "save fewer images in it, or save them as files"
        )
    with blaming(unreadable), np.load(path, allow_pickle=False) as arrays:
        images, labels = arrays[images_key], arrays[labels_key] if labels_key else None
    title = f"{images_key!r} in {path}"
    images, white = _as_bytes(_channels_first(images, title), title)
    names = [""] * len(images) if labels is None else _names(labels, f"{labels_key!r} in {path}")
    labelling = f", with the labels {labels_key!r}" if labels_key else ""
    notes.facts.append(f"Data: {title}, read from 0 to {white}{labelling}")
    return in_turns(
        Sample(f"{images_key}_{row:05d}", name, pixels)
        for row, (name, pixels) in enumerate(zip(names, images, strict=True))
    )


def _headers(path: Path) -> tuple[Shapes, dict[str, int]]:
    """The shape and bytes of each array, found without unpacking it."""
    shapes, sizes = {}, {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    first_format = np.lib.format.read_magic(file) == (1, 0)
                    shape, _, dtype = (
                        np.lib.format.read_array_header_1_0(file)
                        if first_format
                        else np.lib.format.read_array_header_2_0(file)
                    )
                key = name.removesuffix(".npy")
                shapes[key], sizes[key] = shape, math.prod(shape) * dtype.itemsize
    return shapes, sizes


def _images_key(path: Path, shapes: Shapes) -> str:
    keys = [key for key, shape in shapes.items() if len(shape) in (3, 4) and all(shape)]
    for chosen in (keys, _with("test", keys), _with("val", keys)):
        if len(chosen) == 1:
            return chosen[0]
    raise ValueError(
        f"{path} must hold one array of images, of shape (n, height, width) or with channels, "
        f"or one with 'test' or 'val' in its name; it holds {_listed(shapes, shapes) or 'nothing'}"
    )


def _labels_key(path: Path, shapes: Shapes, images_key: str) -> str | None:
    others = [key for key, shape in shapes.items() if len(shape) in (1, 2)]
    for split in ("train", "val", "test"):
        if split not in images_key.lower():
            others = [key for key in others if key not in _with(split, others)]
    named = [key for key in others if _LABEL_WORDS.search(key)]
    for candidates in (named, others) if not named else (named,):
        fitting = [key for key in candidates if shapes[key][0] == shapes[images_key][0]]
        if len(fitting) == 1:
            return fitting[0]
    if not others:
        return None
    raise ValueError(
        f"{path} must hold one array with a label for each of the {shapes[images_key][0]} images, "
        f"best named 'labels'; it holds {_listed(others, shapes)}. Or give --no-labels"
    )


def _with(word: str, keys: Iterable[str]) -> list[str]:
    return [key for key in keys if word in key.lower()]


def _listed(keys: Iterable[str], shapes: Shapes) -> str:
    return first_few([f"{key!r} of shape {shapes[key]}" for key in keys], 6)


def _channels_first(images: np.ndarray, title: str) -> np.ndarray:
    if images.ndim == 3:
        if images.shape[-1] == 3:
            raise ValueError(
                f"{title} looks like one image; save it with shape (1, height, width, 3)"
            )
        return images[:, None]
    first, last = images.shape[1] in (1, 3), images.shape[3] in (1, 3)
    if first == last:
        raise ValueError(
            f"{title} has shape {images.shape}; just one of its second and last dimensions must "
            "be the channels, 1 or 3"
        )
    return images if first else images.transpose(0, 3, 1, 2)


def _as_bytes(images: np.ndarray, title: str) -> tuple[np.ndarray, int]:
    """The images in 8 bits, and the value that was taken for white."""
    if images.dtype.kind not in "buif":
        raise ValueError(f"{title} must hold numbers, not {images.dtype}")
    low, high = float(images.min()), float(images.max())
    white = 1 if high <= 1 + 1e-6 else 255
    unclear = images.dtype.kind == "f" and white == 255 and high < _BRIGHT
    if unclear or not -1e-6 <= low <= high <= 255:
        raise ValueError(
            f"{title} runs from {low:.4g} to {high:.4g}; save images from 0 to 1 or from 0 to 255, "
            "and normalise them with --mean and --std"
        )
    if images.dtype == np.uint8 and white == 255:
        return images, white
    pixels = np.empty(images.shape, np.uint8)
    for row, image in enumerate(images):  # One at a time, to hold no second copy in floats.
        pixels[row] = np.rint(image.astype(np.float32) * (255 / white))
    return pixels, white


def _names(labels: np.ndarray, title: str) -> list[str]:
    if labels.ndim == 2 and labels.shape[1] > 1:
        if not (np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all()):
            raise ValueError(f"{title} has shape {labels.shape}, and is not one-hot")
        labels = labels.argmax(1)
    labels = labels.ravel()
    if labels.dtype.kind in "SU":
        names = [
            (name.decode(errors="replace") if isinstance(name, bytes) else name).strip()
            for name in labels.tolist()
        ]
        if all(names):
            return names
    elif labels.dtype.kind in "buif":
        values = labels.astype(np.float64)
        if (np.isfinite(values) & (values >= 0) & (values == values.round())).all():
            return [str(int(value)) for value in values]
    raise ValueError(f"{title} must hold a class name, or an index from 0, for every image")
