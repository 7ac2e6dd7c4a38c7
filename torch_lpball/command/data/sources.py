"""The images that the options name, of whatever kind."""

import os
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from torch_lpball.cifar.datasets import archive_samples, foolbox_samples
from torch_lpball.command.data import folders
from torch_lpball.command.data.arrays import array_samples
from torch_lpball.command.data.label_tables import labelled_samples
from torch_lpball.command.data.samples import Sample, file_sample
from torch_lpball.command.notes import Notes, first_few


@dataclass(frozen=True)
class Dataset:
    """Images that all have a label, or of which none has.

    Attributes:
        samples: The images, in the order of the run.
        trained_on: The class folders of a training split beside them.
    """

    samples: list[Sample]
    trained_on: list[str] = field(default_factory=list)

    def labels(self, outputs: int) -> list[str]:
        """The classes of the data, with those that only its training split has."""
        present = {sample.class_name for sample in self.samples if sample.class_name}
        complete = len(self.trained_on) == outputs and present <= set(self.trained_on)
        return sorted(self.trained_on if present and complete else present)


def list_data(options: Namespace, notes: Notes) -> Dataset:
    """List the images. None is decoded yet."""
    paths = options.images or ([options.data] if options.data else [])
    for path in paths:
        if not path.exists():
            hint = "; give a number of pixels as --p 0 --gamma N" * path.name.isdecimal()
            raise ValueError(f"{path} is not a folder or a file{hint * options.pixels}")
    dataset = _read(paths, options, notes)
    if not dataset.samples:
        raise ValueError(f"there are no images in {first_few(paths or [options.labels])}")
    if options.no_labels:
        return Dataset([replace(sample, class_name="") for sample in dataset.samples])
    return dataset


def _read(paths: Sequence[Path], options: Namespace, notes: Notes) -> Dataset:
    if options.labels is not None:
        root = paths[0] if paths else options.labels.parent
        if len(paths) > 1 or not root.is_dir():
            raise ValueError("--labels goes with one folder, which holds the images that it names")
        table = (options.labels, root, options.label_column, options.encoding)
        return Dataset(labelled_samples(*table, notes))
    if not paths:
        notes.facts.append("Data: the CIFAR-10 test images that come with Foolbox")
        return Dataset(foolbox_samples())
    if len(paths) == 1 and paths[0].is_dir():
        archive = archive_samples(paths[0], train=False)
        return Dataset(archive) if archive else _folder(paths[0], options.no_labels, notes)
    if len(paths) == 1 and paths[0].suffix.lower() == ".npz":
        return Dataset(array_samples(paths[0], not options.no_labels, notes))
    if len(paths) == 1 and paths[0].suffix.lower() in (".csv", ".tsv", ".txt"):
        raise ValueError(f"{paths[0]} is not an image; give a table of labels as --labels")
    return Dataset(_unlabelled(paths))


def _folder(root: Path, no_labels: bool, notes: Notes) -> Dataset:
    trained_on = []
    if splits := folders.splits(root):
        root = folders.evaluation_split(splits)
        others = [f"{split.name}/" for split in splits.values() if split != root]
        notes.facts.append(
            f"Data: {root.name}/ is used" + f", and not {' or '.join(others)}" * bool(others)
        )
        if "train" in splits:
            trained_on = [folder.name for folder in folders.class_folders(splits["train"])]
    if no_labels or not (samples := folders.class_samples(root)):
        return Dataset([file_sample(file, root) for file in folders.image_files(root)])
    if loose := [file.name for file in folders.loose_images(root)]:
        notes.facts.append(f"Left out, being in no class folder: {first_few(loose)}")
    return Dataset(samples, trained_on)


def _unlabelled(paths: Sequence[Path]) -> list[Sample]:
    """Files, and everything in folders, named from the deepest folder that holds them all."""
    given = [Path(os.path.abspath(path)) for path in paths]
    root = Path(os.path.commonpath([path.parent for path in given]))
    files = [f for path in given for f in (folders.image_files(path) if path.is_dir() else [path])]
    return [file_sample(file, root) for file in dict.fromkeys(files)]
