"""What a run stores: its settings, and one record for each image."""

import re
import statistics
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import NamedTuple

FORMAT_VERSION = 1
IN_TARGET_CLASS = "belongs to the target class"


@dataclass(frozen=True)
class Settings:
    """Everything that decides a run's results. Files count by their digests, so they may move."""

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


@dataclass(frozen=True)
class Record:
    """What happened to one image. A skipped image has only a reason."""

    index: int
    name: str
    label: int
    class_name: str
    clean_prediction: int | None = None
    adversarial_prediction: int | None = None
    success: bool | None = None
    cost: float | None = None
    changed: int | None = None
    queries: int | None = None
    png: str | None = None
    skipped: str | None = None

    @property
    def fooled(self) -> bool:
        """Whether the attack succeeded, and had to change the image for it."""
        return bool(self.success and self.changed)


class Outcome(NamedTuple):
    """A record, with the contents of the file that its `png` names."""

    record: Record
    png: bytes | None = None


def png_path(index: int, name: str, class_name: str) -> str:
    """Where an adversarial image goes: in class folders, so `--data` can read them back."""
    folder = _file_name(class_name, 200)
    return f"adversarial/{folder}/{index:06d}_{_file_name(PurePosixPath(name).stem, 100)}.png"


def _file_name(text: str, max_bytes: int) -> str:
    safe = re.sub(r'[\x00-\x1f<>:"/\\|?*]|^\.|[. ]$', "_", text)
    return safe.encode()[:max_bytes].decode(errors="ignore")


def summarise(records: Iterable[Record]) -> dict[str, float | None]:
    """Count the outcomes. Costs and changed values are medians over the images fooled."""
    skipped = images = correct = still_correct = attacked = 0
    costs, changed = array("d"), array("q")
    for record in records:
        if record.skipped:
            skipped += 1
            continue
        images += 1
        correct += record.clean_prediction == record.label
        still_correct += record.clean_prediction == record.adversarial_prediction == record.label
        attacked += record.fooled or not record.success
        if record.fooled:
            costs.append(record.cost or 0)
            changed.append(record.changed or 0)
    return {
        "images": images,
        "skipped": skipped,
        "clean_accuracy": correct / images if images else None,
        "accuracy_under_attack": still_correct / images if images else None,
        "attacked": attacked,
        "fooled": len(costs),
        "median_cost": statistics.median(costs) if costs else None,
        "median_changed": statistics.median(changed) if changed else None,
    }
