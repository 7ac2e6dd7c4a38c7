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

from torch_lpball.command.data.class_names import short_names
from torch_lpball.command.odds import CONFIDENCE, interval
from torch_lpball.command.results.records import Record, Settings
from torch_lpball.command.results.run_folder import replacing
from torch_lpball.command.results.summary import Summary
from torch_lpball.command.results.terminal import describe_attack, describe_change, resisted_title

_CLOSE_UP = 21  # pixels on a side
_MOST_RINGS = 100
_MARK_COLOUR = "crimson"


def draw_examples(
    path: Path, settings: Settings, examples: Sequence[tuple[Record, Tensor, Tensor]]
) -> None:
    """Draw one column for each record, from its original and adversarial uint8 pixels."""
    rows = ["original", "changed pixels", "adversarial"]
    is_large = min(settings.shape[1:]) > 3 * _CLOSE_UP
    rows += ["largest change, close up"] * is_large
    panel = 2.1 if is_large else 1.4  # inches
    size = (max(panel * len(examples) + 0.3, 4.5), (panel + 0.25) * len(rows) + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(textwrap.fill(describe_attack(settings), int(10 * size[0])), parse_math=False)
    grid = figure.subplots(len(rows), len(examples), squeeze=False)
    names = short_names(settings.classes)

    def name(prediction: int | None) -> str:
        text, most = "" if prediction is None else names[prediction], int(13 * panel)
        return text if len(text) <= most else text[: most - 1] + "…"

    for column, (record, original, adversarial) in zip(grid.T, examples, strict=True):
        change = (adversarial.int() - original.int()).abs().amax(0).numpy()
        _show(column[0], original / 255, name(record.clean_prediction))
        faded = 0.65 + 0.35 * (original / 255).mean(0, keepdim=True)
        caption = f"{describe_change(record)}\ncost {record.cost:.3g}"
        needless = record.success and not record.fooled
        _show(column[1], faded, "no attack was needed" if needless else caption)
        _mark(column[1], change)
        colour = "firebrick" if record.success else "black"
        _show(column[2], adversarial / 255, name(record.adversarial_prediction), colour)
        if is_large:
            _show(column[3], adversarial / 255)
            _mark_close_up(column[3], change)
    for axes, row in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(row, fontsize=9)
    _save(figure, path)


def _show(axes: Axes, image: Tensor, title: str = "", colour: str = "black") -> None:
    axes.imshow(image.expand(3, -1, -1).permute(1, 2, 0).numpy())
    axes.set_title(title, fontsize=8, color=colour, parse_math=False)
    axes.set(xticks=[], yticks=[], autoscale_on=False)


def _mark(axes: Axes, change: np.ndarray) -> None:
    """A dot on each changed pixel, its area growing with the change, in a ring if they are few."""
    rows, columns = change.nonzero()
    share = change[rows, columns] / max(change.max(), 1)
    few = len(rows) <= _MOST_RINGS
    areas = (2 + 10 * share) if few else (0.3 + 4 * share)
    axes.scatter(columns, rows, s=areas, color=_MARK_COLOUR, linewidths=0, clip_on=False)
    if few:
        axes.scatter(
            columns, rows, s=80, facecolors="none", edgecolors=_MARK_COLOUR, linewidths=0.7
        )


def _mark_close_up(axes: Axes, change: np.ndarray) -> None:
    """Zoom in on the largest change, and ring the pixels without hiding them."""
    if not change.any():
        return
    centre = np.unravel_index(change.argmax(), change.shape)
    top, left = np.clip(
        np.subtract(centre, _CLOSE_UP // 2), 0, np.subtract(change.shape, _CLOSE_UP)
    )
    axes.set(xlim=(left - 0.5, left + _CLOSE_UP - 0.5), ylim=(top + _CLOSE_UP - 0.5, top - 0.5))
    few = np.count_nonzero(change) <= _MOST_RINGS
    rows, columns = change.nonzero() if few else centre
    axes.scatter(columns, rows, s=260, facecolors="none", edgecolors=_MARK_COLOUR, linewidths=0.7)


def robustness_curve(records: Iterable[Record]) -> tuple[np.ndarray, np.ndarray]:
    """Budgets from 0, and the share of images with no success found at or below each."""
    found = array("d", (r.cost or 0 if r.success else np.inf for r in records if not r.skipped))
    costs = np.sort(found)
    budgets = np.unique(np.append(costs[np.isfinite(costs)], 0))
    return budgets, 1 - np.searchsorted(costs, budgets, side="right") / len(costs)


def draw_curve(path: Path, settings: Settings, summary: Summary, records: Iterable[Record]) -> None:
    """Draw accuracy against the budget, at the budgets that the attack tried and nowhere else."""
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    if settings.budgets:
        _draw_budgets(axes, summary)
    else:
        _draw_least_costs(axes, summary["images"], records)
    term = "||change of a pixel||" if settings.pixels else "|change|"
    cost = f"sum({term} ** {settings.p:g})"
    if settings.p == 0:
        cost = f"the number of changed {'pixels' if settings.pixels else 'values'}"
    axes.set(xlabel=f"budget gamma for {cost}", ylabel=resisted_title(settings), ylim=(-0.03, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, loc="best")
    axes.set_title(textwrap.fill(describe_attack(settings), 55), parse_math=False)
    _save(figure, path)


def _draw_budgets(axes: Axes, summary: Summary) -> None:
    """Points without a line: a fixed-budget attack says nothing of the budgets between them."""
    images, unchanged = summary["images"], summary["attacked"]
    points = {0.0: (unchanged / images, *interval(unchanged, images))} | {
        row["gamma"]: (row["resisted"], *row["resisted_interval"]) for row in summary["budgets"]
    }
    shares, lows, highs = np.transpose(list(points.values()))
    label = f"measured, with its {CONFIDENCE:.0%} interval"
    bars = (shares - lows, highs - shares)
    axes.errorbar(list(points), shares, bars, fmt="o", capsize=4, label=label)


def _draw_least_costs(axes: Axes, images: int, records: Iterable[Record]) -> None:
    budgets, shares = robustness_curve(records)
    budgets, shares = np.append(budgets, 1.03 * budgets[-1] or 1), np.append(shares, shares[-1])
    lows, highs = np.transpose([interval(round(share * images), images) for share in shares])
    axes.step(budgets, shares, where="post", label="by the cheapest successes found")
    band = f"{CONFIDENCE:.0%} interval"
    axes.fill_between(budgets, lows, highs, step="post", alpha=0.2, linewidth=0, label=band)
    axes.set_xlim(0, budgets[-1])


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # Class names in any script.
        figure.savefig(file, format="png", dpi=110)
