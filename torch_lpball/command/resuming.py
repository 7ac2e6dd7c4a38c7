"""Making sure that the records in a run's folder are still true, before more are added."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from torch_lpball.command.data.images import read_image, to_tensor
from torch_lpball.command.data.pixels import UnreadableImageError
from torch_lpball.command.experiment import Experiment, count_changes
from torch_lpball.command.results.records import FORMAT_VERSION, Outcome
from torch_lpball.command.results.run_folder import RunFolder


def take_over(folder: RunFolder, experiment: Experiment) -> None:
    """Check the labels, and bring a run of version 1 up to date."""
    for record in folder.records():
        if experiment.settings.labelled and record.label != experiment.label(record.index):
            raise ValueError(
                f"--out {folder.path} holds a run in which {record.name} has class {record.label}, "
                f"not {experiment.label(record.index)}; repeat its --classes or --class-order to "
                "resume it, or give another folder"
            )
    if folder.version < FORMAT_VERSION:
        folder.rewrite(experiment.settings, _upgraded(folder, experiment))


def _upgraded(folder: RunFolder, experiment: Experiment) -> Iterator[Outcome]:
    """Version 1 did not count pixels, ignored colour profiles, and misread some TIFFs."""
    settings = experiment.settings
    for record in folder.records():
        outcome = Outcome(replace(record, class_name=settings.classes[record.label or 0]))
        if record.png is not None:
            with suppress(UnreadableImageError):  # Its PNG may have been deleted.
                saved = to_tensor(read_image(folder.path / record.png), settings.shape)
                values, pixels = count_changes(experiment.read(record.index), saved)
                outcome = Outcome(replace(outcome.record, changed_pixels=pixels))
                if values != record.changed:
                    print(f"Attacking {record.name!r} again: the earlier release misread it")
                    (outcome,) = experiment.run(range(record.index, record.index + 1))
        yield outcome
