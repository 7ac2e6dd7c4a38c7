"""The file of `--labels`: a table in which one column names image files, and one their classes."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torch_lpball.command.data.class_names import comparable
from torch_lpball.command.data.folders import image_files
from torch_lpball.command.data.images import SUFFIXES
from torch_lpball.command.data.samples import Sample, file_sample, in_turns
from torch_lpball.command.data.text import TextFile
from torch_lpball.command.notes import Notes, first_few

_MAX_MEGABYTES = 128
_SEPARATORS = (",", ";", "\t", "|", " ")
_ROWS_TRIED = 1000
# The first pattern that fits just one heading chooses the column.
_LABEL_HEADINGS = (
    r"label|class|target|category|y",
    r"(true|label|class|category|target)[ _-]?(id|idx|index|label|class)",
    r"(label|class|category)[ _-]?name|labels|classes",
)


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class _Files:
    """The images under a folder, by the ends of their paths, with or without the suffix."""

    def __init__(self, root: Path) -> None:
        self.all = list(image_files(root))
        self._by_ending: dict[tuple[str, ...], list[Path]] = {}
        self._root = root
        for file in self.all:
            folder = comparable(os.path.basename(os.path.dirname(os.path.abspath(file))))
            for name in (comparable(file.name), comparable(file.stem)):
                for ending in ((name,), (folder, name)):
                    self._by_ending.setdefault(ending, []).append(file)

    def named(self, cell: str) -> list[Path]:
        """The files that a cell could mean: one alone, if it gives the path under the folder."""
        parts = [part for part in _parts(cell) if part not in (".", "..")]
        found = self._by_ending.get(tuple(parts[-2:]), [])
        if len(found) > 1:
            exact = self._root / cell.replace("\\", "/")
            found = [file for file in found if file == exact] or found
        # A full path may come from another machine, so only its end counts, unless that is shared.
        if len(parts) > 2 and (len(found) > 1 or not re.match(r"[/\\]|\w:", cell)):
            return [f for f in found if _parts(os.path.abspath(f))[-len(parts) : -1] == parts[:-1]]
        return found


def labelled_samples(
    path: Path, root: Path, heading: str | None, encoding: str | None, notes: Notes
) -> list[Sample]:
    """The images under `root` that the table at `path` labels, in the column of `heading`."""
    table, files = TextFile.read("--labels", path, _MAX_MEGABYTES), _Files(root)
    text = table.text(encoding or table.find_encoding((file.stem for file in files.all), notes))
    separator, file_column = _layout(text, files, f"{table.title} names no image in {root}")
    try:
        rows = list(_rows(text, separator))
    except csv.Error as error:
        raise ValueError(f"{table.title} is not a table ({error}); check its quotes") from error
    swallowing = (row for row in rows if any("\n" in cell for cell in row.cells))
    if text.count('"') % 2 and next(swallowing, None):
        raise ValueError(f"{table.title} has quotes that are never closed")
    start = next(
        position
        for position, row in enumerate(rows)
        if files.named(row.cell(file_column)) or _is_image_name(row.cell(file_column))
    )
    header, rows = _header(rows[:start], heading), rows[start:]
    label_column = _label_column(header, rows, file_column, heading, table.title)

    samples: dict[Path, Sample] = {}
    unused = []
    for row in rows:
        name, label = row.cell(file_column), _label(row.cell(label_column))
        where = f"line {row.line} of {table.title}"
        found = files.named(name)
        if len(found) > 1:
            raise ValueError(f"{where}: {name!r} could be {first_few(found)}; give its path")
        if not label or not (found or _is_image_name(name)):
            unused.append(row.line)
            continue
        # A missing file stays in the run, where it is named and counted as skipped.
        file = found[0] if found else root / name
        sample = file_sample(file, root, label) if found else Sample(name, label, "")
        if (earlier := samples.setdefault(file, sample).class_name) != label:
            raise ValueError(
                f"{where} labels {name!r} as {label!r}, and a line above as {earlier!r}"
            )

    title = header[label_column] if label_column < len(header) else label_column + 1
    notes.facts.append(f"Labels: column {title!r} of {path}, for {len(samples)} files")
    if unlisted := [file.name for file in files.all if file not in samples]:
        notes.facts.append(f"Left out, having no label: {first_few(unlisted)}")
    if unused:
        notes.warnings.append(
            f"lines of {table.title} with no image or no label are left out: {first_few(unused)}"
        )
    return in_turns(samples.values())


def _rows(text: str, separator: str) -> Iterator[_Row]:
    """The rows that are not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            yield _Row(reader.line_num, cells)


def _layout(text: str, files: _Files, failure: str) -> tuple[str, int]:
    """The separator and the column with which most rows name a file."""
    columns: dict[tuple[str, int], set[str]] = {}
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            for row in islice(_rows(text, separator), _ROWS_TRIED):
                for column, cell in enumerate(row.cells if len(row.cells) > 1 else ()):
                    columns.setdefault((separator, column), set()).add(cell)

    def evidence(key: tuple[str, int]) -> tuple[int, int, int]:
        # Labels and row numbers can be the stems of files too, so whole names count first.
        found = {cell for cell in columns[key] if files.named(cell)}
        whole = {cell for cell in columns[key] if _is_image_name(cell)}
        return len(whole & found), len(whole), len(found)

    best = max(columns, key=evidence, default=None)
    if best is None or not evidence(best)[-1]:
        raise ValueError(f"{failure}; it needs a column of file names and a column of labels")
    return best


def _header(above: Sequence[_Row], heading: str | None) -> list[str]:
    """Titles may stand over the header, and remarks under it."""
    words = "|".join(_LABEL_HEADINGS) if heading is None else re.escape(comparable(heading))
    headers = [row for row in above if any(re.fullmatch(words, comparable(c)) for c in row.cells)]
    return (headers or above)[-1].cells if above else []


def _label_column(
    header: list[str], rows: Sequence[_Row], file_column: int, heading: str | None, title: str
) -> int:
    used = {column for row in rows[:_ROWS_TRIED] for column, cell in enumerate(row.cells) if cell}
    columns = sorted(used - {file_column})
    headings = {column: comparable(_Row(0, header).cell(column)) for column in columns}
    if heading is not None:
        choices = [[c for c in columns if comparable(heading) in (headings[c], str(c + 1))]]
    else:
        choices = [
            *(
                [c for c in columns if re.fullmatch(words, headings[c])]
                for words in _LABEL_HEADINGS
            ),
            columns,
            [c for c in columns if c or headings[c] or not header],  # Not pandas' nameless index.
        ]
    for chosen in choices:
        if len(chosen) == 1:
            return chosen[0]
    listed = first_few([headings[column] or column + 1 for column in columns], 10) or "no other"
    raise ValueError(
        f"which column of {title} holds the labels? Beside the file names it has {listed}; "
        "choose one with --label-column"
    )


def _label(cell: str) -> str:
    """A spreadsheet, pandas or NumPy may write the class 3 as 3.0 or 3.0e+00."""
    if re.fullmatch(r"\d{1,9}(\.0{1,2}|,0{1,2}|(\.\d+)?[eE]\+\d\d)", cell):
        number = float(cell.replace(",", "."))
        return str(int(number)) if number.is_integer() else cell
    return cell


def _is_image_name(cell: str) -> bool:
    return os.path.splitext(cell)[1].lower() in SUFFIXES and "://" not in cell


def _parts(path: str) -> list[str]:
    return [comparable(part) for part in re.split(r"[/\\]", path) if part]
