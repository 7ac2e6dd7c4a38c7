"""Trying the model before the attack, to find what would make the figures meaningless."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_lpball.command.data.framing import Framing
from torch_lpball.command.data.mapping import Evidence, Reading
from torch_lpball.command.data.pixels import UnreadableImageError
from torch_lpball.command.data.samples import Sample
from torch_lpball.command.errors import blaming
from torch_lpball.command.experiment import Classifier
from torch_lpball.command.notes import Notes
from torch_lpball.command.odds import chance_of_at_least

if TYPE_CHECKING:
    from PIL.Image import Image

_IMAGES_TRIED = 100


def noise(classifier: Classifier, shape: Sequence[int]) -> Tensor:
    """A batch of two inputs, always the same."""
    generator = torch.Generator().manual_seed(0)
    pixels = torch.randint(256, (2, *shape), generator=generator, device="cpu")
    return classifier.inputs(pixels)


@torch.no_grad()
def count_outputs(classifier: Classifier, shape: Sequence[int], notes: Notes) -> int:
    """Check that the model takes the images, and judges each by itself and without chance."""
    images = noise(classifier, shape)
    with blaming(f"the model fails on images of shape {tuple(shape)} (see --size and --grey)"):
        scores = classifier.scores(images.clone()).cpu()
        images[1:] = 0
        again = classifier.scores(images).cpu()
    if (scores[0] - again[0]).abs().max() > 1e-3 * scores[0].abs().max():
        notes.warnings.append(
            "the model's answer for an image is random or depends on the rest of its batch, which "
            "fakes robustness; look for dropout or batch norm that eval() does not switch off"
        )
    return scores.shape[1]


def check_gradient(classifier: Classifier, shape: Sequence[int]) -> None:
    """Refuse a model that a white-box attack could not see into."""
    images = noise(classifier, shape).requires_grad_()
    with blaming("the model gives no gradient, so use --attack random_search"), torch.enable_grad():
        torch.autograd.grad(classifier.scores(images.clone()).sum(), images)


def readable(samples: Sequence[Sample]) -> Iterator[tuple[Sample, "Image"]]:
    """The images that can be decoded. It is an error that none can."""
    failures = []
    for sample in samples:
        try:
            yield sample, sample.read()
        except UnreadableImageError as error:
            failures.append(f"{sample.name}: {error}")
    if len(failures) == len(samples):
        raise ValueError(f"none of the {len(samples)} image files can be read; {failures[0]}")


def first_predictions(
    classifier: Classifier, framing: Framing, samples: Sequence[Sample]
) -> Evidence:
    """The labels of the first images, and what the model makes of those images."""
    evidence = []
    for sample, image in islice(readable(samples), _IMAGES_TRIED):
        with suppress(UnreadableImageError):
            evidence.append((sample.class_name, classifier.predict(framing(image)[None])[0]))
    return evidence


def check_accuracy(reading: Reading, evidence: Evidence, notes: Notes) -> None:
    """Warn if the model does little better than guessing."""
    if not evidence:
        return
    images, right = len(evidence), len(reading.hits(evidence))
    labels = Counter(reading.index_of[label] for label, _ in evidence)
    chance = 1 / len(reading.classes)
    if len(labels) > 1:  # Always naming the commonest class is guessing too.
        chance = max(chance, sum(labels[said] for _, said in evidence) / images**2)
    # Cohen's kappa: 0 for guessing, and 1 for no mistake. On few images, luck can raise it.
    kappa = (right / images - chance) / (1 - chance)
    if kappa < 0.2 or (kappa < 0.5 and chance_of_at_least(right, images, chance) > 0.01):
        notes.warnings.append(
            f"the model is right on {right} of the first {images} images, where chance would give "
            f"{chance:.1%}. Likely causes: no trained weights (--weights), another normalisation "
            "(--mean, --std), another order of classes (--classes, --class-order), "
            "or another --size"
        )
