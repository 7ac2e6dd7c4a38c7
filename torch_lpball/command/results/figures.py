"""The two pictures of a run. They use no pyplot, so they need no display."""

import textwrap
import warnings
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from torch import Tensor

from torch_lpball.command.results.records import Record, Settings
from torch_lpball.command.results.reports import describe_attack
from torch_lpball.command.results.run_folder import replacing


def draw_examples(
    path: Path, settings: Settings, examples: Sequence[tuple[Record, Tensor, Tensor]]
) -> None:
    """Draw one column for each record, from its original and adversarial uint8 pixels."""
    figure = Figure(figsize=(max(1.35 * len(examples) + 0.3, 5.5), 5), layout="constrained")
    figure.suptitle(describe_attack(settings), parse_math=False)
    grid = figure.subplots(3, len(examples), squeeze=False)

    def name(prediction: int | None) -> str:
        text = "" if prediction is None else settings.classes[prediction]
        return text if len(text) <= 18 else text[:17] + "…"

    for (top, middle, bottom), (record, original, adversarial) in zip(
        grid.T, examples, strict=True
    ):
        change = (adversarial.float() - original).abs()
        _show(top, original / 255, name(record.clean_prediction))
        _show(
            middle,
            (change / change.max().clamp(min=1)).sqrt(),  # The root keeps small changes visible.
            f"cost {record.cost:.3g}, {record.changed} changed",
        )
        colour = "firebrick" if record.success else "black"
        _show(bottom, adversarial / 255, name(record.adversarial_prediction), colour)
    for axes, row in zip(grid[:, 0], ("original", "perturbation", "adversarial"), strict=True):
        axes.set_ylabel(row)
    _save(figure, path)


def _show(axes: Axes, image: Tensor, title: str, colour: str = "black") -> None:
    axes.imshow(image.expand(3, -1, -1).permute(1, 2, 0).numpy())
    axes.set_title(title, fontsize=8, color=colour, parse_math=False)
    axes.set(xticks=[], yticks=[])


def robustness_curve(records: Iterable[Record]) -> tuple[np.ndarray, np.ndarray]:
    """Budgets from 0, and the share of images with no success found at or below each."""
    found = array("d", (r.cost or 0 if r.success else np.inf for r in records if not r.skipped))
    costs = np.sort(found)
    budgets = np.unique(np.append(costs[np.isfinite(costs)], 0))
    return budgets, 1 - np.searchsorted(costs, budgets, side="right") / len(costs)


def draw_curve(path: Path, settings: Settings, records: Iterable[Record]) -> None:
    """Draw accuracy against the budget."""
    budgets, standing = robustness_curve(records)
    end = 1.03 * max(settings.gamma or 0, budgets[-1]) or 1
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.step(np.append(budgets, end), np.append(standing, standing[-1]), where="post")
    axes.set(
        xlabel=f"budget gamma, the most that sum(|change| ** {settings.p:g}) may be",
        ylabel="accuracy" if settings.target is None else "images not taken to the target",
        xlim=(0, end),
        ylim=(-0.01, 1.01),
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    axes.set_title(textwrap.fill(describe_attack(settings), 55), parse_math=False)
    if settings.gamma is not None:
        note = "A fixed-budget attack stops at its first success.\nmin_cost gives a tighter curve."
        axes.text(0.02, 0.04, note, transform=axes.transAxes, fontsize=8, color="dimgrey")
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # Class names in any script.
        figure.savefig(file, format="png", dpi=110)
