"""From the options to an experiment. Whatever does not fit is refused before anything is saved."""

import os
import shlex
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import torch

from torch_lpball.command import trial
from torch_lpball.command.data import mapping
from torch_lpball.command.data.class_lists import class_file, read_class_names
from torch_lpball.command.data.class_names import class_indices, names_a_class
from torch_lpball.command.data.framing import Framing
from torch_lpball.command.data.samples import Sample, fingerprint
from torch_lpball.command.data.sources import list_data
from torch_lpball.command.errors import blaming
from torch_lpball.command.experiment import Classifier, Experiment
from torch_lpball.command.models.loading import load_victim
from torch_lpball.command.models.victim import Victim, normalising
from torch_lpball.command.notes import Notes
from torch_lpball.command.options import MAX_SIDE
from torch_lpball.command.results.records import Settings


def prepare(options: Namespace, notes: Notes) -> Experiment:
    """Load the model, list the images, and check that they fit each other."""
    torch.manual_seed(options.seed)  # A factory may draw weights, and all ranks must agree.
    device = _device(options.device)
    dataset = list_data(options, notes)
    victim = load_victim(options.model, options.weights, device, notes)
    framing = _framing(options, victim, dataset.samples)
    mean, std = _normalisation(options, victim, framing, notes)
    classifier = Classifier(normalising(victim.forward, mean, std, device), device)
    outputs = trial.count_outputs(classifier, framing.shape, notes)
    if options.attack != "random_search":
        trial.check_gradient(classifier, framing.shape)

    labels = dataset.labels(outputs)
    classes = _known_classes(options, victim, labels, outputs, notes)
    if labels:
        readings = _readings(options, labels, outputs, classes)
        evidence = trial.first_predictions(classifier, framing, dataset.samples)
        reading = mapping.settle(readings, evidence, notes)
        notes.facts.append(f"Classes, {reading.describe()}")
        trial.check_accuracy(reading, evidence, notes)
        classes, index_of = reading.classes, reading.index_of
    else:
        classes, index_of = classes or [str(index) for index in range(outputs)], {}
        _check_unlabelled(options, classes)
        next(trial.readable(dataset.samples))
        notes.facts.append("No labels: the model's own prediction for each image is attacked")

    samples, target = dataset.samples[: options.limit], options.target
    *smaller_gammas, gamma = options.gamma or [None]
    settings = Settings(
        attack=options.attack,
        p=options.p,
        gamma=gamma,
        steps=options.steps,
        init=options.init,
        target=None if target is None else class_indices([target], classes, "--target")[target],
        seed=options.seed,
        model=options.model,
        weights=options.weights and str(options.weights),
        model_digest=victim.digest,
        mean=mean,
        std=std,
        data=str(options.data or shlex.join(map(str, options.images))) or None,
        data_digest=fingerprint(samples),
        files=len(samples),
        shape=list(framing.shape),
        classes=classes,
        smaller_gammas=smaller_gammas,
        pixels=options.pixels,
        labelled=bool(labels),
        crop=framing.crop,
        interpolation=framing.interpolation,
    )
    return Experiment(settings, classifier, framing, samples, index_of)


def _device(name: str) -> torch.device:
    with blaming(f"--device {name} cannot be used"):
        device = torch.device(name)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
        torch.zeros(1, device=device).item()
    return device


def _framing(options: Namespace, victim: Victim, samples: Sequence[Sample]) -> Framing:
    """The model's own framing, with whatever the flags change in it."""
    channels, height, width = victim.shape
    if options.size:
        height, width = options.size[0], options.size[-1]
    if height is None or width is None:
        sample, image = next(trial.readable(samples))
        width, height = image.size
        if max(width, height) > MAX_SIDE:
            raise ValueError(f"{sample.name} is {width} x {height}; give the model's --size")
    shape = (1 if options.grey or channels == 1 else 3, height, width)
    own = victim.framing or Framing(shape)
    asked = replace(
        own,
        shape=shape,
        crop=options.crop or own.crop,
        interpolation=options.interpolation or own.interpolation,
    )
    return own if asked == own else replace(asked, library=None)


def _normalisation(
    options: Namespace, victim: Victim, framing: Framing, notes: Notes
) -> tuple[list[float], list[float]]:
    channels = framing.shape[0]
    mean = _per_channel("--mean", options.mean or victim.mean, channels)
    std = _per_channel("--std", options.std or victim.std, channels)
    scaling = f"mean {_spaced(mean)}, std {_spaced(std)}"
    if not any(mean) and set(std) == {1}:
        scaling = "values from 0 to 1"
    notes.facts.append(f"Input: {'grey, ' * (channels == 1)}{framing.describe()}; {scaling}")
    given = {"--mean": options.mean, "--std": options.std}
    if large := {flag: values for flag, values in given.items() if values and max(values) > 1}:
        scaled = [f"{flag} {_spaced([v / 255 for v in values])}" for flag, values in large.items()]
        notes.warnings.append(
            f"{' and '.join(large)} above 1 suits pixel values from 0 to 255, but here they run "
            f"from 0 to 1; you probably mean {' '.join(scaled)}"
            + f" --std {1 / 255:.4g}"
            * (options.std is None and victim.framing is None)
        )
    return mean, std


def _per_channel(option: str, values: Sequence[float], channels: int) -> list[float]:
    if len(values) not in (1, channels):
        raise ValueError(f"{option} takes one number or one for each channel, got {values}")
    return list(values) * (channels // len(values))


def _spaced(values: Sequence[float]) -> str:
    return " ".join(f"{value:.4g}" for value in values)


def _known_classes(
    options: Namespace, victim: Victim, labels: Sequence[str], outputs: int, notes: Notes
) -> list[str] | None:
    """The names of the outputs, if `--classes` or the model gives them."""
    classes = victim.classes if len(victim.classes or ()) == outputs else None
    if options.classes is not None:
        encoding = options.encoding or class_file(options.classes).find_encoding(labels, notes)
        classes = read_class_names(options.classes, encoding, outputs, labels)
    return mapping.with_synsets(classes, labels, outputs) if labels else classes


def _readings(
    options: Namespace, labels: Sequence[str], outputs: int, classes: list[str] | None
) -> list[mapping.Reading]:
    if options.class_order is not None:
        return [mapping.chosen_reading(options.class_order, labels, outputs, classes)]
    # The built-in model's classes are as certain as a user's own list.
    listed = options.classes is not None or options.model is None
    try:
        return mapping.possible_readings(labels, outputs, classes, listed)
    except ValueError as error:
        raise ValueError(f"{error}. To attack without labels, give --no-labels") from error


def _check_unlabelled(options: Namespace, classes: Sequence[str]) -> None:
    """A single class folder as `--data` is likelier a slip than a wish to drop its label."""
    folder = options.data
    in_doubt = folder is not None and folder.is_dir() and not options.no_labels
    if in_doubt and names_a_class([folder.name], classes):
        raise ValueError(
            f"{folder} has no images in class folders, but is itself named after a class; give "
            "the folder above it to use that label, or --no-labels to attack the predictions"
        )
