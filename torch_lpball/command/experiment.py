"""A model, its images and an attack, run a batch at a time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lpball import attacks
from torch_lpball.command.data.framing import Framing
from torch_lpball.command.data.images import encode_png
from torch_lpball.command.data.pixels import UnreadableImageError
from torch_lpball.command.data.samples import Sample
from torch_lpball.command.models.victim import Scores
from torch_lpball.command.options import COUNT_QUERIES
from torch_lpball.command.results.records import (
    IN_TARGET_CLASS,
    Outcome,
    Record,
    Settings,
    png_path,
)


@dataclass(frozen=True)
class Classifier:
    """The model on its device, for uint8 pixels on the host."""

    scores: Scores
    device: torch.device

    def inputs(self, pixels: Tensor) -> Tensor:
        """The pixels as the model takes them."""
        return (pixels.contiguous().float() / 255).to(self.device)

    @torch.no_grad()
    def predict(self, pixels: Tensor) -> list[int]:
        """The class of each image."""
        return self.scores(self.inputs(pixels)).cpu().argmax(1).tolist()


class _Found(NamedTuple):
    pixels: Tensor
    cost: float
    queries: int


@dataclass(frozen=True)
class Experiment:
    """Attacks any range of the samples, with the same result in any process."""

    settings: Settings
    classifier: Classifier
    framing: Framing
    samples: list[Sample]
    index_of: dict[str, int]

    def read(self, index: int) -> Tensor:
        """A sample's uint8 pixels, as the model sees them."""
        return self.framing(self.samples[index].read())

    def label(self, index: int) -> int | None:
        """A sample's true class, if the data has labels."""
        return self.index_of.get(self.samples[index].class_name)

    def run(self, indices: range, progress: bool = False) -> list[Outcome]:
        """Attack one batch, and return an outcome for every index, in order."""
        opened = [self._open(index) for index in indices]
        outcomes = [Outcome(record) for record, pixels in opened if pixels is None]
        if records := [record for record, pixels in opened if pixels is not None]:
            batch = torch.stack([pixels for _, pixels in opened if pixels is not None])
            outcomes += self._attack_and_judge(records, batch, progress)
        return sorted(outcomes, key=lambda outcome: outcome.record.index)

    def _open(self, index: int) -> tuple[Record, Tensor | None]:
        """The start of a record, and the pixels unless the image is skipped."""
        label, pixels, skipped = self.label(index), None, None
        try:
            pixels = self.read(index)
        except UnreadableImageError as error:
            skipped = str(error)
        if label is None and pixels is not None:
            (label,) = self.classifier.predict(pixels[None])
        if label is not None and label == self.settings.target:
            pixels, skipped = None, IN_TARGET_CLASS
        class_name = None if label is None else self.settings.classes[label]
        return Record(index, self.samples[index].name, label, class_name, skipped=skipped), pixels

    def _attack_and_judge(
        self, records: list[Record], pixels: Tensor, progress: bool
    ) -> list[Outcome]:
        labels = [record.label or 0 for record in records]
        found = self._search(pixels, labels, progress)
        # Success is judged on the very bytes that are saved.
        before = self.classifier.predict(pixels)
        after = self.classifier.predict(torch.stack([each.pixels for each in found]))
        target, classes = self.settings.target, self.settings.classes
        outcomes = []
        for row, (record, (saved, cost, queries)) in enumerate(zip(records, found, strict=True)):
            changed, changed_pixels = count_changes(pixels[row], saved)
            judged = replace(
                record,
                clean_prediction=before[row],
                adversarial_prediction=after[row],
                success=after[row] != labels[row] if target is None else after[row] == target,
                cost=cost,
                changed=changed,
                changed_pixels=changed_pixels,
                queries=queries,
                png=png_path(record.index, record.name, labels[row], classes),
            )
            outcomes.append(Outcome(judged, encode_png(saved)))
        return outcomes

    def _search(self, pixels: Tensor, labels: list[int], progress: bool) -> list[_Found]:
        """Try the budgets from the smallest up, each on the images that have resisted so far."""
        found = [_Found(image, 0.0, 0) for image in pixels]
        standing = list(range(len(pixels)))
        for gamma in (*self.settings.smaller_gammas, self.settings.gamma):
            images = self.classifier.inputs(pixels[standing])
            result = self._attack(images, [labels[row] for row in standing], gamma, progress)
            saved = (result.adversarial.cpu() * 255).round().to(torch.uint8)
            costs, queries = result.cost.cpu().tolist(), result.queries.cpu().tolist()
            for row, image, cost, spent in zip(standing, saved, costs, queries, strict=True):
                found[row] = _Found(image, cost, found[row].queries + spent)
            fooled = result.success.cpu().tolist()
            if not (standing := [r for r, done in zip(standing, fooled, strict=True) if not done]):
                break
        return found

    def _attack(
        self, images: Tensor, labels: list[int], gamma: float | None, progress: bool
    ) -> attacks.AttackResult:
        settings = self.settings
        options: dict[str, Any] = {
            "queries" if settings.attack in COUNT_QUERIES else "steps": settings.steps
        }
        if gamma is not None:
            options["gamma"] = gamma
        if settings.pixels:
            options["group_dim"] = 1
        return getattr(attacks, settings.attack)(
            self.classifier.scores,
            images,
            torch.tensor(labels, device="cpu").to(images.device),
            settings.p,
            **options,
            targets=settings.target,
            levels=256,
            init=settings.init,
            generator=torch.Generator().manual_seed(settings.seed),
            progress=progress,
        )


def count_changes(original: Tensor, adversarial: Tensor) -> tuple[int, int]:
    """How many values differ, and in how many pixels."""
    differs = original != adversarial
    return int(differs.sum()), int(differs.any(0).sum())
