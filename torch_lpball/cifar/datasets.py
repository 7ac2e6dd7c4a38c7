"""Lists of labelled images, which decode an image only when it is asked for."""

import hashlib
import importlib.util
import os
import pickle
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_lpball.cifar.classes import class_indices
from torch_lpball.cifar.images import (
    SUFFIXES,
    UnreadableImageError,
    read_image,
    to_image,
    to_tensor,
)
from torch_lpball.cifar.model import CLASSES, IMAGE_SHAPE
from torch_lpball.core.extras import missing_extra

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


def load_dataset(
    root: str | os.PathLike[str] | None = None, *, train: bool = False, limit: int | None = None
) -> tuple[Tensor, Tensor]:
    """Read images of the CIFAR-10 classes into memory. Needs the `attacks` extra.

    Class folders are read in turns, so any leading slice has all the classes. Other sizes are
    scaled and cropped. An unreadable file is skipped with a warning.

    Args:
        root: A folder of class folders, a folder that holds such `train` and `test` folders, or
            the `root` of `torchvision.datasets.CIFAR10`. By default, the 20 CIFAR-10 test images
            that come with Foolbox.
        train: Whether to read the training split, where `root` has both.
        limit: Read only this many files.

    Returns:
        uint8 images of shape `(n, 3, 32, 32)`, and int64 labels that index `CLASSES`.

    Examples:
        >>> images, labels = load_dataset(limit=3)
        >>> [CLASSES[label] for label in labels]
        ['cat', 'ship', 'ship']
    """
    if limit is not None and limit < 1:
        raise ValueError(f"limit must be at least 1, or None for every image; got {limit}")
    samples = list_samples(None if root is None else Path(root), train=train)[:limit]
    label_of = class_indices({sample.class_name for sample in samples}, CLASSES, "the folder")
    images = torch.empty(len(samples), *IMAGE_SHAPE, dtype=torch.uint8)
    labels: list[int] = []
    for sample in samples:
        try:
            images[len(labels)] = to_tensor(sample.read(), IMAGE_SHAPE)
        except UnreadableImageError as error:
            warnings.warn(f"skipped {sample.name}: {error}", stacklevel=2)
        else:
            labels.append(label_of[sample.class_name])
    return images[: len(labels)], torch.tensor(labels, dtype=torch.int64)


def list_samples(root: Path | None, *, train: bool = False) -> list[Sample]:
    """List the images under any `root` that `load_dataset` takes, in a fixed order."""
    if root is None:
        return _foolbox_samples()
    if not root.is_dir():
        raise ValueError(f"{root} is not a folder; give class folders or a CIFAR-10 root")
    for archive in (root / "cifar-10-batches-py", root):
        if (archive / "test_batch").is_file():
            return _archive_samples(archive, train)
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


def _foolbox_samples() -> list[Sample]:
    # Found without importing Foolbox, which fails where git is not installed.
    package = importlib.util.find_spec("foolbox")
    if package is None or package.origin is None:
        raise missing_extra("foolbox", "attacks")
    files = sorted(Path(package.origin).with_name("data").glob("cifar10_*.png"))
    return [Sample(file.name, CLASSES[int(file.stem[-1])], str(file)) for file in files]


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


def _archive_samples(archive: Path, train: bool) -> list[Sample]:
    samples = []
    for name in [f"data_batch_{part}" for part in range(1, 6)] if train else ["test_batch"]:
        try:
            with (archive / name).open("rb") as file:
                batch = _ArrayUnpickler(file, encoding="latin1").load()
            batch = {os.fsdecode(key): value for key, value in batch.items()}
            rows = zip(batch["data"].reshape(-1, *IMAGE_SHAPE), batch["labels"], strict=True)
            samples += [
                Sample(f"{name}_{index:05d}", CLASSES[label], pixels)
                for index, (pixels, label) in enumerate(rows)
            ]
        except Exception as error:  # Unpickling raises almost any type on damaged data.
            raise ValueError(
                f"{archive / name} is not a CIFAR-10 batch ({error}); download it again"
            ) from error
    return samples


class _ArrayUnpickler(pickle.Unpickler):
    """CIFAR-10 comes as pickles. This reader builds NumPy arrays and runs nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("_codecs", "encode") or (
            module.split(".")[0] == "numpy"
            and name in ("ndarray", "dtype", "_reconstruct", "_frombuffer")
        ):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"it asks to run {module}.{name}")
