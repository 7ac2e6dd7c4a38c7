"""The results as a few lines for the terminal."""

import math
from collections.abc import Iterable, Sequence

from torch_lpball.command.data.class_names import short_names
from torch_lpball.command.odds import CONFIDENCE
from torch_lpball.command.options import COUNT_QUERIES
from torch_lpball.command.results.records import Record, Settings
from torch_lpball.command.results.summary import Summary


def describe_attack(settings: Settings) -> str:
    """The attack and its settings in a few words."""
    parts = [settings.attack, f"p = {settings.p:g}" + " on whole pixels" * settings.pixels]
    if settings.budgets:
        *smaller, largest = (f"{gamma:g}" for gamma in settings.budgets)
        parts.append(f"gamma = {', '.join(smaller)}{' and ' * bool(smaller)}{largest}")
    parts.append(f"{settings.steps} {'queries' if settings.attack in COUNT_QUERIES else 'steps'}")
    if settings.target is not None:
        parts.append(f"target {short_names(settings.classes)[settings.target]}")
    return ", ".join(parts)


def resisted_title(settings: Settings) -> str:
    """What to call the share of images on which the attack found no success."""
    if settings.target is not None:
        return "Not at the target"
    return "Accuracy under attack" if settings.labelled else "Predictions kept"


def describe_summary(settings: Settings, summary: Summary) -> str:
    """The headline figures, with a row for each budget if there are several."""
    skipped = f" ({summary['skipped']} more skipped)" if summary["skipped"] else ""
    rows = [("Images", f"{summary['images']}{skipped}")]
    if settings.labelled:
        rows.append(("Clean accuracy", _percent(summary, "clean_accuracy")))
    if settings.smaller_gammas:
        return f"{_table(rows)}\n\n{_table(_budget_rows(settings, summary))}"
    if settings.labelled and settings.target is not None:
        rows.append(("Accuracy under attack", _percent(summary, "accuracy_under_attack")))
    rows.append((resisted_title(settings), _percent(summary["budgets"][0], "resisted")))
    attacked = "classified correctly" if settings.labelled else "attacked"
    if settings.target is not None:
        attacked = "not yet at the target"
    rows.append(("Fooled", f"{summary['fooled']} of the {summary['attacked']} {attacked}"))
    if summary["fooled"]:
        cost, values, pixels = _medians(summary)
        rows += [
            ("  median cost", cost),
            ("  median values changed", f"{values} of {math.prod(settings.shape)}"),
            ("  median pixels changed", f"{pixels} of {math.prod(settings.shape[1:])}"),
        ]
    return _table(rows)


def describe_images(settings: Settings, records: Iterable[Record]) -> str:
    """What became of each of a few images."""
    names = short_names(settings.classes)
    lines = []
    for record in records:
        before, after = record.clean_prediction, record.adversarial_prediction
        if before is not None and after is not None:
            change = f"stays {names[before]}"
            if after != before:
                change = f"{names[before]} -> {names[after]}, by {describe_change(record)}"
            lines.append(f"{record.name}: {change}")
    return "\n".join(lines)


def describe_change(record: Record) -> str:
    """How many pixels and values an attack changed."""
    counts = {"pixel": record.changed_pixels, "value": record.changed}
    return ", ".join(f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items())


def _budget_rows(settings: Settings, summary: Summary) -> list[Sequence[str]]:
    heading = ("gamma", resisted_title(settings), "Fooled", "Median cost", "Values", "Pixels")
    return [heading] + [
        (
            f"{row['gamma']:g}",
            _percent(row, "resisted"),
            f"{row['fooled']} of {summary['attacked']}",
            *_medians(row),
        )
        for row in summary["budgets"]
    ]


def _medians(figures: Summary) -> list[str]:
    formats = {"median_cost": ".3g", "median_changed": "g", "median_changed_pixels": "g"}
    return [
        "-" if figures[key] is None else f"{figures[key]:{how}}" for key, how in formats.items()
    ]


def _percent(figures: Summary, name: str) -> str:
    low, high = figures[f"{name}_interval"]
    return f"{figures[name]:.1%} ({CONFIDENCE:.0%} interval {100 * low:.1f} to {high:.1%})"


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
