"""One run from start to finish: share out the batches, keep their outcomes, and report."""

import heapq
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack

from tqdm import tqdm

from torch_lpball.command.data.images import read_image, to_tensor
from torch_lpball.command.experiment import Experiment, prepare
from torch_lpball.command.ranks import Ranks, joined
from torch_lpball.command.results import figures, reports
from torch_lpball.command.results.records import IN_TARGET_CLASS, Outcome, summarise
from torch_lpball.command.results.run_folder import CSV, CURVE, EXAMPLES, JSON, RunFolder

_EXAMPLES_SHOWN = 8


def run(options: Namespace) -> None:
    """Do what the options ask, alone or as one rank of `torchrun`."""
    with joined() as ranks, ExitStack() as stack:
        experiment = prepare(options)
        everyones_settings = ranks.gather(experiment.settings)

        def open_folder() -> tuple[RunFolder, int]:
            if any(settings != experiment.settings for settings in everyones_settings):
                raise ValueError("the ranks differ in their options, model or images")
            folder = RunFolder(options.out)
            return folder, stack.enter_context(folder.opened(experiment.settings))

        folder, done = ranks.ask_leader(open_folder)
        rounds = _rounds(experiment, ranks, done, options.batch_size)
        if ranks.leads:
            _lead(experiment, folder, done, rounds)
        else:
            for _ in rounds:
                pass


def _rounds(
    experiment: Experiment, ranks: Ranks, done: int, batch_size: int
) -> Iterator[list[Outcome]]:
    """Give each rank one batch a round. What is finished is thus always a leading slice."""
    indices = range(done, experiment.settings.files)
    for start in range(0, len(indices), batch_size * ranks.size):
        shared = indices[start : start + batch_size * ranks.size]
        mine = shared[ranks.rank :: ranks.size]
        batches = ranks.gather(experiment.run(mine, progress=ranks.leads and sys.stderr.isatty()))
        yield list(heapq.merge(*batches, key=lambda outcome: outcome.record.index))


def _lead(
    experiment: Experiment, folder: RunFolder, done: int, rounds: Iterator[list[Outcome]]
) -> None:
    settings = experiment.settings
    _, height, width = settings.shape
    print(f"{reports.describe_attack(settings)}, on images of {height} x {width}", flush=True)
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
        summary = summarise(folder.records())
        reports.write_json(folder.path / JSON, settings, summary, folder.records())
        reports.write_csv(folder.path / CSV, folder.records())
    if not summary["images"]:
        raise ValueError(f"every image was skipped; {folder.path / CSV} says why")
    print(reports.describe_summary(settings, summary), flush=True)
    _draw(experiment, folder)
    print(f"Saved in {folder.path}: {EXAMPLES}, {CURVE}, {CSV}, {JSON}, adversarial/")


def _draw(experiment: Experiment, folder: RunFolder) -> None:
    settings = experiment.settings
    figures.draw_curve(folder.path / CURVE, settings, folder.records())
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
