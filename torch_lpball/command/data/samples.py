"""Lists of images, which decode an image only when it is asked for."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from torch_lpball.command.data.images import read_image, to_image

if TYPE_CHECKING:
    from PIL.Image import Image


@dataclass(frozen=True, slots=True)
class Sample:
    """One image: a file's path, or a uint8 array of shape `(channels, height, width)`."""

    name: str
    class_name: str  # Empty for an image without a label.
    source: str | np.ndarray

    def read(self) -> "Image":
        """Decode the image, or raise `UnreadableImageError`."""
        if isinstance(self.source, str):
            return read_image(Path(self.source))
        return to_image(torch.tensor(self.source, device="cpu"))


def file_sample(file: Path, root: Path, class_name: str = "") -> Sample:
    """The sample of a file, named by its path under `root`."""
    return Sample(_text(file.relative_to(root).as_posix()), _text(class_name), str(file))


def in_turns(samples: Iterable[Sample]) -> list[Sample]:
    """Take from the classes in turns, so that any leading slice has as many as it can."""
    by_class: dict[str, list[Sample]] = {}
    for sample in samples:
        by_class.setdefault(sample.class_name, []).append(sample)
    return [sample for sample in chain.from_iterable(zip_longest(*by_class.values())) if sample]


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


def _text(name: str) -> str:
    """Spell out the bytes of a file name that are not UTF-8."""
    return os.fsencode(name).decode(errors="backslashreplace")
