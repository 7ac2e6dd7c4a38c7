"""The table and the robustness curves of compare.py."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torch_lpball.core.extras import require


@dataclass(frozen=True)
class Outcome:
    """What one attack did to each image."""

    name: str
    steps: int | None
    minimises: bool  # or else it stops at its first success
    changes: Tensor  # The size of the change of each value, or of each pixel.
    success: Tensor
    slack: float = 1e-12  # The share by which a cost may exceed its budget.

    def costs(self, p: float) -> Tensor:
        """The cost of each success, and infinity for each failure."""
        terms = self.changes.abs() ** p * (self.changes != 0)
        return terms.sum(1).where(self.success, torch.inf)

    def wins(self, p: float, gamma: float) -> Tensor:
        return self.costs(p) <= gamma * (1 + self.slack)

    def fooled_within(self, p: float, gamma: float) -> int:
        return int(self.wins(p, gamma).sum())


def together(outcomes: list[Outcome], p: float) -> Outcome:
    """The cheapest success of any of the attacks on each image."""
    best = torch.stack([outcome.costs(p) for outcome in outcomes]).argmin(0)
    chosen = best, torch.arange(len(best))
    changes = torch.stack([outcome.changes for outcome in outcomes])[chosen]
    success = torch.stack([outcome.success for outcome in outcomes])[chosen]
    slack = max(outcome.slack for outcome in outcomes)
    return Outcome("the files together", None, False, changes, success, slack)


def median(values: Tensor) -> float:
    """Halfway between the middle two. `quantile` gives NaN beside an infinity."""
    return (values.median() - values.neg().median()).item() / 2


def table(outcomes: list[Outcome], p: float, gamma: float) -> str:
    """A Markdown table. A failure counts as an infinite cost."""
    header = ["Attack", "Steps", f"Fooled within cost {gamma:g}", "Fooled at all"]
    header += [f"Median cost, p = {p:g}", "Median l0", "Mean l0", "Median l1"]
    rows = [header, ["---"] + ["---:"] * (len(header) - 1)]
    for outcome in outcomes:
        row = [outcome.name, str(outcome.steps or ""), str(outcome.fooled_within(p, gamma))]
        if outcome.minimises:
            l0 = outcome.costs(0)
            row += [str(int(outcome.success.sum())), f"{median(outcome.costs(p)):.2f}"]
            row += [f"{median(l0):g}", f"{l0.mean():.2f}", f"{median(outcome.costs(1)):.3f}"]
        rows.append(row + [""] * (len(header) - len(row)))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw_curves(outcomes: list[Outcome], p: float, gamma: float, path: Path) -> None:
    """The share of images that resist each budget, under three costs."""
    figure = require("matplotlib.figure", "attacks").Figure((11, 3.8), layout="constrained")
    names = {p: f"cost at p = {p:g}", 0: "changed values (l0)", 1: "l1 norm"}
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (exponent, label) in zip(panels, names.items(), strict=True):
        medians = [median(outcome.costs(exponent)) for outcome in outcomes if outcome.minimises]
        widest = min(3 * min(medians, default=gamma), outcomes[0].changes.shape[1])
        colours, markers = (f"C{number}" for number in itertools.count()), itertools.cycle("os^vDx")
        for outcome in outcomes:
            count = len(outcome.success)
            style = {
                "color": next(colours) if outcome.minimises else "black",
                "label": outcome.name,
            }
            if outcome.minimises:
                costs = [0.0, *outcome.costs(exponent).clamp(max=2 * widest).sort().values.tolist()]
                dashes = "-" if outcome.name.startswith("min_cost") else "--"
                axes.step(costs, torch.linspace(100, 0, count + 1), dashes, where="post", **style)
            elif exponent == p:
                resisting = 100 * (1 - outcome.fooled_within(p, gamma) / count)
                axes.plot(gamma, resisting, next(markers), fillstyle="none", **style)
        axes.set(xlabel=label, xlim=(0, widest), ylim=(0, 100))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("still classified correctly (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
