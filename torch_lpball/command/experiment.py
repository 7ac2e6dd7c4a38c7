"""A model, its images and an attack, put together from the options and run a batch at a time."""

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_lpball import attacks
from torch_lpball.cifar.datasets import list_samples
from torch_lpball.cifar.model import CLASSES
from torch_lpball.command.data.class_names import class_indices, read_class_names
from torch_lpball.command.data.images import UnreadableImageError, encode_png, to_tensor
from torch_lpball.command.data.mapping import infer_class_names
from torch_lpball.command.data.samples import Sample, fingerprint
from torch_lpball.command.models.victim import blaming, load_victim, normalising
from torch_lpball.command.options import MAX_SIDE
from torch_lpball.command.results.records import (
    IN_TARGET_CLASS,
    Outcome,
    Record,
    Settings,
    png_path,
)


@dataclass(frozen=True)
class Experiment:
    """Attacks any range of the samples, with the same result in any process."""

    settings: Settings
    model: Callable[[Tensor], Tensor]
    device: torch.device
    samples: list[Sample]
    labels: dict[str, int]

    def read(self, index: int) -> Tensor:
        """A sample's uint8 pixels, as the model sees them."""
        return to_tensor(self.samples[index].read(), self.settings.shape)

    def run(self, indices: range, progress: bool) -> list[Outcome]:
        """Attack one batch, and return an outcome for every index, in order."""
        outcomes, records, pixels = [], [], []
        for index in indices:
            sample = self.samples[index]
            label = self.labels[sample.class_name]
            record = Record(index, sample.name, label, self.settings.classes[label])
            if label == self.settings.target:
                outcomes.append(Outcome(replace(record, skipped=IN_TARGET_CLASS)))
                continue
            try:
                pixels.append(self.read(index))
                records.append(record)
            except UnreadableImageError as error:
                outcomes.append(Outcome(replace(record, skipped=str(error))))
        if records:
            outcomes += self._attack_and_judge(records, torch.stack(pixels).contiguous(), progress)
        return sorted(outcomes, key=lambda outcome: outcome.record.index)

    def _attack_and_judge(
        self, records: list[Record], pixels: Tensor, progress: bool
    ) -> list[Outcome]:
        labels = torch.tensor([record.label for record in records], device=self.device)
        result = self._attack((pixels / 255).to(self.device), labels, progress)
        # Success is judged on the very bytes that are saved.
        saved = (result.adversarial * 255).round().to("cpu", torch.uint8)
        before, after = self._predict(pixels), self._predict(saved)
        target = self.settings.target
        return [
            Outcome(
                replace(
                    record,
                    clean_prediction=before[row],
                    adversarial_prediction=after[row],
                    success=after[row] != record.label if target is None else after[row] == target,
                    cost=float(result.cost[row]),
                    changed=int((saved[row] != pixels[row]).sum()),
                    queries=int(result.queries[row]),
                    png=png_path(record.index, record.name, record.class_name),
                ),
                encode_png(saved[row]),
            )
            for row, record in enumerate(records)
        ]

    def _attack(self, images: Tensor, labels: Tensor, progress: bool) -> attacks.AttackResult:
        settings = self.settings
        budgets: dict[str, dict[str, float | None]] = {
            "pgd": {"gamma": settings.gamma, "steps": settings.steps},
            "min_cost": {"steps": settings.steps},
            "random_search": {"gamma": settings.gamma, "queries": settings.steps},
        }
        return getattr(attacks, settings.attack)(
            self.model,
            images,
            labels,
            settings.p,
            **budgets[settings.attack],
            targets=settings.target,
            levels=256,
            init=settings.init,
            generator=torch.Generator().manual_seed(settings.seed),
            progress=progress,
        )

    @torch.no_grad()
    def _predict(self, pixels: Tensor) -> list[int]:
        return self.model((pixels / 255).to(self.device)).argmax(1).tolist()


def prepare(options: Namespace) -> Experiment:
    """Load the model, list the images, and check that they fit each other."""
    torch.manual_seed(options.seed)  # A factory may draw weights, and all ranks must agree.
    device = _device(options.device)
    samples = list_samples(options.data)
    folders = sorted({sample.class_name for sample in samples})
    samples = samples[: options.limit]
    victim = load_victim(options.model, options.weights, device)
    shape = _image_shape(options, victim.shape, samples)
    mean = _per_channel("--mean", options.mean or [0.0], shape[0])
    std = _per_channel("--std", options.std or [1.0], shape[0])
    model = normalising(victim.scores, mean, std)
    classes = _class_names(options, folders, _count_outputs(model, shape, device))
    if options.attack != "random_search":
        _check_gradient(model, shape, device)
    target = options.target
    settings = Settings(
        attack=options.attack,
        p=options.p,
        gamma=options.gamma,
        steps=options.steps,
        init=options.init,
        target=None if target is None else class_indices([target], classes, "--target")[target],
        seed=options.seed,
        model=options.model,
        weights=options.weights and str(options.weights),
        model_digest=victim.digest,
        mean=mean,
        std=std,
        data=options.data and str(options.data),
        data_digest=fingerprint(samples),
        files=len(samples),
        shape=shape,
        classes=classes,
    )
    labels = class_indices(folders, classes, "the class folder")
    return Experiment(settings, model, device, samples, labels)


def _device(name: str) -> torch.device:
    with blaming(f"--device {name} cannot be used"):
        device = torch.device(name)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
        torch.zeros(1, device=device).item()
    return device


def _image_shape(
    options: Namespace, known: Sequence[int | None], samples: Sequence[Sample]
) -> list[int]:
    channels, height, width = known
    if options.size:
        height, width = options.size[0], options.size[-1]
    if height is None or width is None:
        height, width = _first_size(samples)
    return [1 if options.grey or channels == 1 else 3, height, width]


def _first_size(samples: Sequence[Sample]) -> tuple[int, int]:
    for sample in samples:
        with suppress(UnreadableImageError):
            width, height = sample.read().size
            if max(width, height) > MAX_SIDE:
                raise ValueError(f"{sample.name} is {width} x {height}; give the model's --size")
            return height, width
    raise ValueError(f"none of the {len(samples)} image files can be read")


def _per_channel(option: str, values: list[float], channels: int) -> list[float]:
    if len(values) not in (1, channels):
        raise ValueError(f"{option} takes one number or one for each channel, got {values}")
    return values * (channels // len(values))


@torch.no_grad()
def _count_outputs(
    model: Callable[[Tensor], Tensor], shape: list[int], device: torch.device
) -> int:
    """Try the model out, so that a misfit is reported before anything is written."""
    with blaming(f"the model fails on images of shape {tuple(shape)} (see --size and --grey)"):
        scores = model(torch.rand(2, *shape, device=device))
    if not isinstance(scores, Tensor) or scores.ndim != 2 or scores.shape[1] < 2:
        found = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        raise ValueError(f"the model must return scores of shape (batch, classes), got {found}")
    return scores.shape[1]


def _check_gradient(
    model: Callable[[Tensor], Tensor], shape: list[int], device: torch.device
) -> None:
    images = torch.rand(2, *shape, device=device, requires_grad=True)
    with blaming("the model gives no gradient, so use --attack random_search"), torch.enable_grad():
        torch.autograd.grad(model(images.clone()).sum(), images)


def _class_names(options: Namespace, folders: Sequence[str], outputs: int) -> list[str]:
    if options.classes is None:
        return infer_class_names(folders, outputs) if options.model else list(CLASSES)
    classes = read_class_names(options.classes)
    if len(classes) != outputs:
        raise ValueError(
            f"--classes {options.classes} has {len(classes)} names and the model has {outputs} "
            "outputs; give one name a line, with no heading"
        )
    return classes
