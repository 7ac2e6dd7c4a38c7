"""The results as JSON, as CSV, and as a few lines for the terminal."""

import csv
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, astuple, fields
from pathlib import Path

from torch_lpball.command.results.records import FORMAT_VERSION, Record, Settings
from torch_lpball.command.results.run_folder import replacing

Summary = Mapping[str, float | None]


def write_json(path: Path, settings: Settings, summary: Summary, records: Iterable[Record]) -> None:
    """Write one JSON document, without holding all the records."""
    head = {"version": FORMAT_VERSION, "settings": asdict(settings), "summary": summary}
    with replacing(path, "w", encoding="ascii") as file:
        file.write("{\n")
        file.writelines(f'"{key}": {json.dumps(value)},\n' for key, value in head.items())
        file.write('"images": [')
        for position, record in enumerate(records):
            file.write((",\n" if position else "\n") + json.dumps(asdict(record)))
        file.write("\n]\n}\n")


def write_csv(path: Path, records: Iterable[Record]) -> None:
    """Write one row for each image. The byte-order mark makes Excel read it as UTF-8."""
    with replacing(path, "w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in fields(Record))
        writer.writerows(map(_inert, astuple(record)) for record in records)


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


def describe_attack(settings: Settings) -> str:
    """The attack and its settings in a few words."""
    parts = [settings.attack, f"p = {settings.p:g}"]
    if settings.gamma is not None:
        parts.append(f"gamma = {settings.gamma:g}")
    parts.append(f"{settings.steps} {'queries' if settings.attack == 'random_search' else 'steps'}")
    if settings.target is not None:
        parts.append(f"target {settings.classes[settings.target]}")
    return ", ".join(parts)


def describe_summary(settings: Settings, summary: Summary) -> str:
    """The headline figures, as a table."""
    attacked = "classified correctly" if settings.target is None else "not yet at the target"
    skipped = f" ({summary['skipped']} more skipped)" if summary["skipped"] else ""
    rows = {
        "Images": f"{summary['images']}{skipped}",
        "Clean accuracy": f"{summary['clean_accuracy']:.1%}",
        "Accuracy under attack": f"{summary['accuracy_under_attack']:.1%}",
        "Fooled": f"{summary['fooled']} of the {summary['attacked']} {attacked}",
    }
    if summary["fooled"]:
        rows["  median cost"] = f"{summary['median_cost']:.3g}"
        values = math.prod(settings.shape)
        rows["  median values changed"] = f"{summary['median_changed']:g} of {values}"
    return "\n".join(f"{name:<25}{value}" for name, value in rows.items())
