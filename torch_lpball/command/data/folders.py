"""Folders of images: their files, their classes, and their splits."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from torch_lpball.command.data.images import SUFFIXES
from torch_lpball.command.data.samples import Sample, file_sample, in_turns
from torch_lpball.command.results import layout

# A word of a name, as in "val", "seg_test" or "train2017".
_SPLIT = re.compile(r"(?<![a-z])(train|val|test)(?:ing|id|idation)?(?![a-z])", re.IGNORECASE)


def image_files(folder: Path, ancestors: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The images at any depth, in a fixed order."""
    if (real := folder.resolve()) in ancestors:  # A link back up the tree.
        return
    for entry in _entries(folder):
        if entry.is_dir():
            yield from image_files(entry, ancestors | {real})
        elif entry.suffix.lower() in SUFFIXES:
            yield entry


def loose_images(folder: Path) -> list[Path]:
    """The images that lie in no subfolder."""
    files = (entry for entry in _entries(folder) if not entry.is_dir())
    return [file for file in files if file.suffix.lower() in SUFFIXES]


def class_folders(root: Path) -> list[Path]:
    """The subfolders that hold an image."""
    return [entry for entry in _entries(root) if entry.is_dir() and any(image_files(entry))]


def class_samples(root: Path) -> list[Sample]:
    """The images of the class folders, in turns."""
    return in_turns(
        file_sample(file, root, folder.name)
        for folder in class_folders(root)
        for file in image_files(folder)
    )


def splits(root: Path) -> dict[str, Path]:
    """The subfolders that are "train", "val" and "test", if `root` is divided in that way."""
    folders = class_folders(root)
    # The rest of their names must agree: "bullet train" and "test tube" are classes.
    families: dict[str, dict[str, Path]] = {}
    for folder in folders:
        if match := _SPLIT.search(folder.name):
            rest = _SPLIT.sub("", folder.name).lower()
            families.setdefault(rest, {}).setdefault(match[1].lower(), folder)
    for _, family in sorted(families.items()):
        if len(family) > 1 or (len(folders) == 1 and class_folders(folders[0])):
            return family
    return {}


def evaluation_split(found: dict[str, Path]) -> Path:
    """The test split, or the validation split if only that has labels."""
    held_out = [found[name] for name in ("test", "val") if name in found]
    candidates = held_out + ([found["train"]] if "train" in found else [])
    # Competitions publish their test images without labels, loose or in one folder.
    for least, choices in ((2, held_out), (1, held_out), (1, candidates)):
        for folder in choices:
            if len(class_folders(folder)) >= least:
                return folder
    return candidates[0]


def _entries(folder: Path) -> list[Path]:
    """What a folder holds, without clutter, and without the results of a run."""
    names = set(os.listdir(folder))
    if {layout.SETTINGS, layout.JOURNAL} <= names:
        names.difference_update(layout.WRITTEN)
    names -= {"__MACOSX", "@eaDir"}
    return [folder / name for name in sorted(names) if not name.startswith(".")]
