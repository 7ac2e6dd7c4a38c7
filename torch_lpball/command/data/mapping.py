"""From the data's labels to the model's outputs. Where there are two ways, the model decides."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from torch_lpball.cifar.model import CLASSES
from torch_lpball.command.data.class_names import (
    class_indices,
    comparable,
    names_a_class,
    short_names,
    synset_of,
)
from torch_lpball.command.notes import Notes, first_few
from torch_lpball.command.odds import chance_of_at_least
from torch_lpball.core.extras import require

_IMAGENET_CLASSES = 1000
_SIGNIFICANT = 0.05
_WORDING = {
    "name": "by name",
    "index": "as indices",
    "sorted": "in sorted order, as ImageFolder numbers them",
    "from-one": "as numbers that count from 1",
}

# A label of the data, and the output that the model chose for that image.
Evidence = Sequence[tuple[str, int]]


@dataclass(frozen=True)
class Reading:
    """One way to read the labels: its `order`, the names of the outputs, and each label's."""

    order: str
    classes: list[str]
    index_of: dict[str, int]

    def hits(self, evidence: Evidence) -> set[int]:
        """The images that the model classifies correctly, if this reading is right."""
        return {row for row, (label, said) in enumerate(evidence) if self.index_of[label] == said}

    def describe(self) -> str:
        """The order, and the first labels with their outputs."""
        names = short_names(self.classes)
        pairs = [
            f"{label} -> {index}"
            + ("" if names[index] in (label, str(index)) else f" ({names[index]})")
            for label, index in sorted(self.index_of.items(), key=lambda pair: pair[1])
        ]
        return f"{_WORDING[self.order]}: {first_few(pairs, 12)}"


def infer_class_names(labels: Collection[str], outputs: int) -> list[str]:
    """Name a model's outputs from the labels alone, in the likeliest way."""
    if outputs == len(CLASSES) and all(comparable(name) in CLASSES for name in labels):
        return list(CLASSES)
    if all(name.isdecimal() for name in labels):
        return [str(index) for index in range(outputs)]
    if len(labels) == outputs:
        return sorted(labels)
    raise ValueError(
        f"the model has {outputs} outputs and the data has {len(labels)} classes "
        f"({first_few(sorted(labels))}), so their order is unknown; list the model's classes in a "
        "file for --classes, or name each class by its index"
    )


def with_synsets(
    classes: list[str] | None, labels: Collection[str], outputs: int
) -> list[str] | None:
    """Put ImageNet's synsets before the names of its classes, if the labels need them."""
    if outputs != _IMAGENET_CLASSES or not all(map(synset_of, labels)):
        return classes
    if classes is not None and all(map(synset_of, classes)):
        return classes
    synsets = sorted({str(synset_of(label)) for label in labels})
    if len(synsets) != outputs:
        synsets = require("timm.data", "models").ImageNetInfo().label_names()
    if classes is None:
        classes = require("torchvision.models", "attacks").ResNet18_Weights.DEFAULT.meta[
            "categories"
        ]
    return [f"{synset} {name}" for synset, name in zip(synsets, classes, strict=True)]


def possible_readings(
    labels: Sequence[str], outputs: int, classes: list[str] | None, listed: bool
) -> list[Reading]:
    """The readings that differ, the likeliest first. `listed` classes came from `--classes`."""

    def by_name(names: list[str]) -> Reading:
        return Reading("name", names, class_indices(labels, names, "the label"))

    readings = _numbered_readings(labels, outputs, classes)
    if classes is not None:
        in_words = not all(label.isdecimal() for label in labels)
        if not readings or (listed and in_words) or names_a_class(labels, classes):
            return [by_name(classes)]
    elif (inferred := infer_class_names(labels, outputs)) == list(CLASSES) or not readings:
        readings.insert(0, by_name(inferred))
    return [
        reading
        for position, reading in enumerate(readings)
        if all(reading.index_of != earlier.index_of for earlier in readings[:position])
    ]


def chosen_reading(
    order: str, labels: Sequence[str], outputs: int, classes: list[str] | None
) -> Reading:
    """The reading that `--class-order` asks for."""
    for reading in _numbered_readings(labels, outputs, classes):
        if reading.order == order:
            return reading
    raise ValueError(
        f"--class-order {order} does not fit a model with {outputs} outputs and the {len(labels)} "
        f"classes of the data ({first_few(labels)})"
    )


def settle(readings: Sequence[Reading], evidence: Evidence, notes: Notes) -> Reading:
    """Keep the first reading, unless the model clearly agrees more with another."""
    usual, *others = readings
    if not others:
        return usual
    rival = max(others, key=lambda reading: len(reading.hits(evidence)))
    ours, theirs = usual.hits(evidence), rival.hits(evidence)
    flags = [f" (--class-order {r.order})" if r.order != "name" else "" for r in (usual, rival)]
    counts = (
        f"the model is right on {len(ours)} of {len(evidence)} images with the labels read "
        f"{_WORDING[usual.order]}{flags[0]}, and on {len(theirs)} with them read "
        f"{_WORDING[rival.order]}{flags[1]}"
    )
    # A sign test, on the images that just one of the two gets right.
    overruled = chance_of_at_least(len(theirs - ours), len(theirs ^ ours), 0.5) < _SIGNIFICANT
    if overruled or len(ours) > len(theirs):
        notes.facts.append(f"Evidence: {counts}")
    else:
        notes.warnings.append(f"{counts}; that settles nothing, and the first reading is used")
    return rival if overruled else usual


def _numbered_readings(
    labels: Sequence[str], outputs: int, classes: list[str] | None
) -> list[Reading]:
    """The readings that go by numbers or positions, and not by the names of the classes."""

    def counting(order: str, first: int) -> list[Reading]:
        index_of = {label: int(label) - first for label in labels if label.isdecimal()}
        if not all(0 <= index_of.get(label, math.inf) < outputs for label in labels):
            return []
        return [Reading(order, classes or [str(first + n) for n in range(outputs)], index_of)]

    ranked = sorted(labels)
    by_rank = Reading("sorted", classes or ranked, {name: n for n, name in enumerate(ranked)})
    return counting("index", 0) + [by_rank] * (len(labels) == outputs) + counting("from-one", 1)
