"""Lists of labelled images, which decode an image only when it is asked for."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from torch_lpball.command.data.images import SUFFIXES, read_image, to_image

if TYPE_CHECKING:
    from PIL.Image import Image


@dataclass(frozen=True, slots=True)
class Sample:
    """One image: a file's path, or a row of CIFAR-10's own archive."""

    name: str
    class_name: str
    source: str | np.ndarray

    def read(self) -> "Image":
        """Decode the image, or raise `UnreadableImageError`."""
        if isinstance(self.source, str):
            return read_image(Path(self.source))
        return to_image(torch.tensor(self.source))


def folder_samples(root: Path, train: bool) -> list[Sample]:
    """List the images in the class folders of `root`, or of its split."""
    if (root / "train").is_dir() and (root / "test").is_dir():
        root /= "train" if train else "test"
    by_class = [_class_samples(folder) for folder in sorted(root.iterdir()) if _is_class(folder)]
    samples = [sample for sample in chain.from_iterable(zip_longest(*by_class)) if sample]
    if not samples:
        raise ValueError(f"{root} has no images in class folders, such as {root / 'cat' / '1.png'}")
    return samples


def fingerprint(samples: Iterable[Sample]) -> str:
    """A digest of the names, classes, sizes and first 64 KiB of the images."""
    digest = hashlib.sha256()
    for sample in samples:
        digest.update(ascii((sample.name, sample.class_name)).encode())
        if not isinstance(sample.source, str):
            digest.update(sample.source.tobytes())
        elif os.path.isfile(sample.source) and os.access(sample.source, os.R_OK):
            with open(sample.source, "rb") as file:
                digest.update(b"%d %b" % (os.path.getsize(sample.source), file.read(65536)))
    return digest.hexdigest()[:16]


def _is_class(folder: Path) -> bool:
    return folder.is_dir() and not _is_clutter(folder.name)


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def _class_samples(folder: Path) -> list[Sample]:
    return [
        Sample(_text(file.relative_to(folder.parent).as_posix()), _text(folder.name), str(file))
        for file in _image_files(folder, frozenset())
    ]


def _image_files(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) in ancestors:  # A link back up the tree.
        return
    for name in sorted(name for name in os.listdir(folder) if not _is_clutter(name)):
        entry = folder / name
        if entry.is_dir():
            yield from _image_files(entry, ancestors | {real})
        elif entry.suffix.lower() in SUFFIXES:
            yield entry


def _text(name: str) -> str:
    """Spell out the bytes of a file name that are not UTF-8."""
    return os.fsencode(name).decode(errors="backslashreplace")
