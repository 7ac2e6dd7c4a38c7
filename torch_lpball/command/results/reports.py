"""The results as JSON and as CSV."""

import csv
import json
from collections.abc import Iterable
from dataclasses import asdict, astuple, fields
from pathlib import Path

from torch_lpball.command.results.records import FORMAT_VERSION, Record, Settings
from torch_lpball.command.results.run_folder import replacing
from torch_lpball.command.results.summary import Summary


def write_json(
    path: Path, settings: Settings, summary: Summary, warnings: list[str], records: Iterable[Record]
) -> None:
    """Write one JSON document, without holding all the records."""
    head = {
        "version": FORMAT_VERSION,
        "settings": asdict(settings),
        "summary": summary,
        "warnings": warnings,
    }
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
