"""The paper's three figures."""

from pathlib import Path

import numpy as np
from paper_trials import BISECTION, DEFAULT, GAMMA, IRBP, ROOT_SEARCH, Trials

from torch_lpball.core.extras import require

Figure = require("matplotlib.figure", "examples").Figure

COLOURS = {DEFAULT.name: "C2", IRBP.name: "C0", ROOT_SEARCH.name: "C3", BISECTION.name: "C1"}
DPI = 90

Comparison = dict[str, Trials]  # By the method's name.


def draw_path(y: np.ndarray, p: float, path: np.ndarray, others: dict, file: Path) -> None:
    """IRBP's iterates in the plane, and where the `others` end."""
    figure = Figure(figsize=(5.2, 4.4), layout="constrained")
    axes = figure.subplots()
    share = np.linspace(0, GAMMA, 200)
    axes.fill_between(share ** (1 / p), (GAMMA - share) ** (1 / p), color="0.9", label="The ball")
    axes.plot(*path.T, "o-", color=COLOURS[IRBP.name], markersize=4, label=IRBP.name)
    for (name, x), marker in zip(others.items(), "sxD", strict=True):
        style = {"color": COLOURS[name], "markersize": 11, "fillstyle": "none"}
        axes.plot(*x, marker, label=name, **style)
    axes.plot(*y, "k*", markersize=10, label="$y$")
    axes.set(xlim=(-0.02, 0.85), ylim=(-0.03, 0.7), xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    axes.legend(loc="upper right", fontsize="small")
    figure.savefig(file, dpi=DPI)


def draw_profiles(results: dict[float, Comparison], file: Path) -> None:
    """For each p, the share of problems that each method solves within a given time."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    times = np.concatenate([t.seconds for methods in results.values() for t in methods.values()])
    limits = np.geomspace(times.min() / 1.5, times.max() * 1.5, 500)
    panels = figure.subplots(1, len(results), sharey=True)
    for axes, (p, methods) in zip(panels, results.items(), strict=True):
        for name, trials in methods.items():
            solved = (trials.solved & (trials.seconds <= limits[:, None])).mean(1)
            axes.semilogx(limits, 100 * solved, color=COLOURS[name], label=name)
        axes.set(title=f"p = {p}", xlabel="Seconds")
    panels[0].set_ylabel("Solved, %")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(file, dpi=DPI)


def draw_scaling(results: dict[float, dict[int, Comparison]], file: Path) -> None:
    """For each p, the median time against n, with bars from the least to the greatest."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True)
    for axes, (p, by_size) in zip(panels, results.items(), strict=True):
        for name in next(iter(by_size.values())):
            times = [methods[name].seconds for methods in by_size.values()]
            least, median, most = np.transpose([np.quantile(t, [0, 0.5, 1]) for t in times])
            style = {"color": COLOURS[name], "marker": "o", "markersize": 4, "capsize": 3}
            axes.errorbar(
                list(by_size), median, (median - least, most - median), **style, label=name
            )
        axes.set(title=f"p = {p}", xlabel="n", xscale="log", yscale="log")
    panels[0].set_ylabel("Seconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(file, dpi=DPI)
