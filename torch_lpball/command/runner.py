"""One run from start to finish: share out the batches, keep their outcomes, and report."""

import heapq
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from tqdm import tqdm

from torch_lpball.command.data.images import read_image, to_tensor
from torch_lpball.command.experiment import Experiment
from torch_lpball.command.memory import Batches, images_that_fit
from torch_lpball.command.notes import Notes
from torch_lpball.command.preparation import prepare
from torch_lpball.command.ranks import Ranks, joined
from torch_lpball.command.results import figures, reports, terminal
from torch_lpball.command.results.layout import ADVERSARIAL, CSV, CURVE, EXAMPLES, JSON
from torch_lpball.command.results.records import IN_TARGET_CLASS, Outcome
from torch_lpball.command.results.run_folder import RunFolder
from torch_lpball.command.results.summary import Summary, summarise
from torch_lpball.command.resuming import take_over

_EXAMPLES_SHOWN = 8


def run(options: Namespace) -> None:
    """Do what the options ask, alone or as one rank of `torchrun`."""
    with joined() as ranks, ExitStack() as stack:
        notes = Notes()
        experiment = prepare(options, notes)
        batches = Batches(min(options.batch_size, images_that_fit(experiment)))
        if batches.size < min(options.batch_size, experiment.settings.files):
            notes.facts.append(f"Memory: --batch-size is lowered to {batches.size}")
        everyones_settings = ranks.gather(experiment.settings)

        def open_folder() -> tuple[RunFolder, int]:
            if any(settings != experiment.settings for settings in everyones_settings):
                raise ValueError("the ranks differ in their options, model or images")
            folder = RunFolder(options.out)
            done = stack.enter_context(folder.opened(experiment.settings))
            take_over(folder, experiment)
            return folder, done

        folder, done = ranks.ask_leader(open_folder)
        rounds = _rounds(experiment, ranks, done, options.batch_size, batches)
        if ranks.leads:
            _announce(experiment, notes)
            _lead(experiment, folder, done, rounds, notes.warnings)
        else:
            for _ in rounds:
                pass


def _rounds(
    experiment: Experiment, ranks: Ranks, done: int, batch_size: int, batches: Batches
) -> Iterator[list[Outcome]]:
    """Give each rank one batch a round. What is finished is thus always a leading slice."""
    indices = range(done, experiment.settings.files)
    attack = partial(experiment.run, progress=ranks.leads and sys.stderr.isatty())
    for start in range(0, len(indices), batch_size * ranks.size):
        shared = indices[start : start + batch_size * ranks.size]
        mine = shared[ranks.rank :: ranks.size]
        shares = ranks.gather(batches.run(attack, mine))
        yield list(heapq.merge(*shares, key=lambda outcome: outcome.record.index))


def _announce(experiment: Experiment, notes: Notes) -> None:
    _, height, width = experiment.settings.shape
    title = f"{terminal.describe_attack(experiment.settings)}, on images of {height} x {width}"
    print(title, *notes.facts, sep="\n  ", flush=True)
    for warning in notes.warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def _lead(
    experiment: Experiment,
    folder: RunFolder,
    done: int,
    rounds: Iterator[list[Outcome]],
    warnings: list[str],
) -> None:
    settings = experiment.settings
    if done:
        print(f"Resuming {folder.path}: {done} of {settings.files} images are done", flush=True)
    try:
        patience = "a first run also compiles"
        with tqdm(total=settings.files, initial=done, unit="image", postfix=patience) as bar:
            for outcomes in rounds:
                folder.append(outcomes)
                for record, _ in outcomes:
                    if record.skipped not in (None, IN_TARGET_CLASS):
                        bar.write(f"Skipped {record.name!r}: {record.skipped}", file=sys.stderr)
                bar.set_postfix_str("", refresh=False)
                bar.update(len(outcomes))
    except BaseException:
        done = sum(1 for _ in folder.records())
        print(
            f"{done} of {settings.files} images are saved; "
            f"to resume, repeat the command with --out {folder.path}",
            file=sys.stderr,
        )
        raise
    finally:
        summary = summarise(settings, folder.records())
        reports.write_json(folder.path / JSON, settings, summary, warnings, folder.records())
        reports.write_csv(folder.path / CSV, folder.records())
    if not summary["images"]:
        raise ValueError(f"every image was skipped; {folder.path / CSV} says why")
    if not settings.labelled and settings.files <= _EXAMPLES_SHOWN:
        print(terminal.describe_images(settings, folder.records()))
    print(terminal.describe_summary(settings, summary), flush=True)
    if summary["attacked"] and not summary["fooled"] and settings.gamma is not None:
        print("Raise --gamma, or let --attack min_cost find the budget that each image needs")
    if warnings:
        print("These figures are in doubt: see the warnings above")
    _draw(experiment, folder, summary)
    print(f"Saved in {folder.path}: {EXAMPLES}, {CURVE}, {CSV}, {JSON}, {ADVERSARIAL}/")


def _draw(experiment: Experiment, folder: RunFolder, summary: Summary) -> None:
    settings = experiment.settings
    figures.draw_curve(folder.path / CURVE, settings, summary, folder.records())
    attacked = (record for record in folder.records() if not record.skipped)
    shown = heapq.nsmallest(_EXAMPLES_SHOWN, attacked, key=lambda record: not record.fooled)
    examples = [
        (
            record,
            experiment.read(record.index),
            to_tensor(read_image(folder.path / str(record.png)), settings.shape),
        )
        for record in shown
    ]
    figures.draw_examples(folder.path / EXAMPLES, settings, examples)
