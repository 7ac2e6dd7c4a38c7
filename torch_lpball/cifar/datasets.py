"""Images of the CIFAR-10 classes: Foolbox's, the official archive's, or a folder's."""

import importlib.util
import os
import pickle
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_lpball.cifar.model import CLASSES, IMAGE_SHAPE
from torch_lpball.command.data import folders
from torch_lpball.command.data.class_names import class_indices
from torch_lpball.command.data.images import to_tensor
from torch_lpball.command.data.pixels import UnreadableImageError
from torch_lpball.command.data.samples import Sample
from torch_lpball.core.extras import missing_extra


def load_dataset(
    root: str | os.PathLike[str] | None = None, *, train: bool = False, limit: int | None = None
) -> tuple[Tensor, Tensor]:
    """Read images of the CIFAR-10 classes into memory. Needs the `attacks` extra.

    Class folders are read in turns, so any leading slice has all the classes. Other sizes are
    scaled and cropped. An unreadable file is skipped with a warning.

    Args:
        root: A folder of class folders, a folder that holds such `train` and `test` (or `val`)
            folders, or the `root` of `torchvision.datasets.CIFAR10`. By default, the 20 CIFAR-10
            test images that come with Foolbox.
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
    samples = (foolbox_samples() if root is None else _samples(Path(root), train))[:limit]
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


def _samples(root: Path, train: bool) -> list[Sample]:
    if not root.is_dir():
        raise ValueError(f"{root} is not a folder; give class folders or a CIFAR-10 root")
    if samples := archive_samples(root, train):
        return samples
    if splits := folders.splits(root):
        root = splits["train"] if train and "train" in splits else folders.evaluation_split(splits)
    if samples := folders.class_samples(root):
        return samples
    raise ValueError(f"{root} has no images in class folders, such as {root / 'cat' / '1.png'}")


def foolbox_samples() -> list[Sample]:
    """The 20 test images that come with Foolbox."""
    # Found without importing Foolbox, which fails where git is not installed.
    package = importlib.util.find_spec("foolbox")
    if package is None or package.origin is None:
        raise missing_extra("foolbox", "attacks")
    files = sorted(Path(package.origin).with_name("data").glob("cifar10_*.png"))
    return [Sample(file.name, CLASSES[int(file.stem[-1])], str(file)) for file in files]


def archive_samples(root: Path, train: bool) -> list[Sample]:
    """The images of the official archive, if it is unpacked in `root`, and otherwise none."""
    places = (root / "cifar-10-batches-py", root)
    archive = next((place for place in places if (place / "test_batch").is_file()), None)
    if archive is None:
        return []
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
