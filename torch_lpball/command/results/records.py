"""What a run stores: its settings, and one record for each image."""

import re
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import NamedTuple

from torch_lpball.command.results.layout import ADVERSARIAL

FORMAT_VERSION = 2
IN_TARGET_CLASS = "belongs to the target class"


@dataclass(frozen=True)
class Settings:
    """Everything that decides a run's results. Files count by their digests, so they may move.

    The fields with defaults are those that version 1 lacks, and the defaults are what it did.
    """

    attack: str
    p: float
    gamma: float | None
    steps: int
    init: str
    target: int | None
    seed: int
    model: str | None = field(compare=False)
    weights: str | None = field(compare=False)
    model_digest: str
    mean: list[float]
    std: list[float]
    data: str | None = field(compare=False)
    data_digest: str
    files: int
    shape: list[int]
    classes: list[str]
    smaller_gammas: list[float] = field(default_factory=list)
    pixels: bool = False
    labelled: bool = True
    crop: float = 1.0
    interpolation: str = "bicubic"

    @property
    def budgets(self) -> list[float]:
        """Every gamma, rising. `min_cost` has none."""
        return [] if self.gamma is None else [*self.smaller_gammas, self.gamma]


@dataclass(frozen=True)
class Record:
    """What happened to one image. A skipped image has only a reason."""

    index: int
    name: str
    label: int | None
    class_name: str | None
    clean_prediction: int | None = None
    adversarial_prediction: int | None = None
    success: bool | None = None
    cost: float | None = None
    changed: int | None = None
    queries: int | None = None
    png: str | None = None
    skipped: str | None = None
    changed_pixels: int | None = None

    @property
    def fooled(self) -> bool:
        """Whether the attack succeeded, and had to change the image for it."""
        return bool(self.success and self.changed)


class Outcome(NamedTuple):
    """A record, with the contents of the file that its `png` names."""

    record: Record
    png: bytes | None = None


def png_path(index: int, name: str, label: int, classes: list[str]) -> str:
    """Where an adversarial image goes: in class folders, so `--data` can read them back."""
    folder = _file_name(classes[label], 200) if classes.count(classes[label]) == 1 else label
    return f"{ADVERSARIAL}/{folder}/{index:06d}_{_file_name(PurePosixPath(name).stem, 100)}.png"


def _file_name(text: str, max_bytes: int) -> str:
    safe = re.sub(r'[\x00-\x1f<>:"/\\|?*]|^\.|[. ]$', "_", text)
    return safe.encode(errors="replace")[:max_bytes].decode(errors="ignore")
