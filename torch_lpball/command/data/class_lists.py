"""The file of `--classes`: a list of names, in JSON or as lines, with or without indices."""

import ast
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch_lpball.command.data.class_names import synset_of
from torch_lpball.command.data.text import TextFile

_MAX_MEGABYTES = 16
_MOST_HEADINGS = 8
_INDEX = r"""["']?(?P<index>\d{1,9})(?:\.0+)?["']?"""
_INDEX_FIRST = re.compile(_INDEX + r"(?:\s*[,;:|=)]|\.?\s)\s*(?P<name>.+)")
_INDEX_LAST = re.compile(r"(?P<name>.+)[,;:|=\t]\s*" + _INDEX)
_QUOTED_CELL = re.compile(r'("(?:[^"]|"")+")[,;\t].*')
_HEADING = re.compile(
    r"#.*|.*:|sep=.?|((class|label|category)[ _]?)?(names?|class(es)?|labels?|categor(y|ies))",
    re.IGNORECASE,
)
_LIST_KEYS = ("id2label", "class_to_idx", "classes", "class_names", "names", "labels", "categories")
_NAME_KEYS = ("name", "class_name", "label", "class")
_INDEX_KEYS = ("index", "idx", "id")


def class_file(path: Path) -> TextFile:
    """The file, not yet decoded."""
    return TextFile.read("--classes", path, _MAX_MEGABYTES)


def read_class_names(
    path: Path,
    encoding: str | None = None,
    outputs: int | None = None,
    labels: Collection[str] = (),
) -> list[str]:
    """Read the names in the order of the outputs. A synset stays in front of its name.

    Args:
        path: The file.
        encoding: For a file that is not in Unicode.
        outputs: How many names there must be, which tells a heading from a class.
        labels: The data's own names, which tell a number in a name from an index.
    """
    file = class_file(path)
    text = file.text(encoding).strip()
    parsed = _parsed(text)
    if parsed is not None:
        readings = [_structured_names(parsed, file.title)]
    elif path.suffix.lower() == ".json":
        raise ValueError(f"{file.title} is not valid JSON")
    else:
        readings = list(_line_readings(text, labels))
    for names in readings:
        if outputs in (None, len(names)):
            return names
    raise ValueError(
        f"{file.title} has {len(readings[0])} names and the model has {outputs} outputs; "
        "give one name a line, with no heading"
    )


def _parsed(text: str) -> Any:
    """JSON, or the printout of a Python list or dict, as ImageNet's names often come."""
    if text.startswith(("[", "{")):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return parse(text)
    return None


def _structured_names(value: Any, title: str) -> list[str]:
    if isinstance(value, Mapping):
        inner = (value[key] for key in _LIST_KEYS if isinstance(value.get(key), Mapping | list))
        value = next(inner, value)
    entries: list[tuple[Any, Any]]
    if not isinstance(value, Mapping):
        entries = [_list_entry(position, item) for position, item in enumerate(value)]
    elif all(_is_index(index) for index in value.values()):
        entries = [(index, name) for name, index in value.items()]
    elif all(synset_of(str(key)) for key in value):
        entries = list(enumerate(sorted(value.items())))
    else:
        entries = list(value.items())
    names = _in_order([(index, _name(name)) for index, name in entries])
    if names is None:
        raise ValueError(
            f"{title} must hold a list of names, or pair each name with an index, "
            "counting from 0 or 1 with none missing or repeated"
        )
    return names


def _list_entry(position: int, item: Any) -> tuple[Any, Any]:
    if isinstance(item, Mapping):
        index = next((item[key] for key in _INDEX_KEYS if _is_index(item.get(key))), position)
        return index, next((item[key] for key in _NAME_KEYS if key in item), None)
    if isinstance(item, list | tuple) and len(item) > 1 and _is_index(item[0]):
        return item[0], item[1:]
    return position, item


def _name(value: Any) -> str:
    """A name from a string, a number or a pair of synset and words; otherwise empty."""
    parts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(part, str | int) for part in parts):
        return ""
    return " ".join(str(part).strip() for part in parts)


def _is_index(value: Any) -> bool:
    return isinstance(value, int | str) and str(value).strip().isdecimal()


def _in_order(entries: Sequence[tuple[Any, str]]) -> list[str] | None:
    """The names by index, if the indices count them from 0 or from 1."""
    if not all(_is_index(index) and name for index, name in entries):
        return None
    names = {int(index): name for index, name in entries}
    first = 0 if 0 in names else 1
    indices = range(first, first + len(entries))
    return [names[index] for index in indices] if names.keys() == set(indices) else None


def _line_readings(text: str, labels: Collection[str]) -> Iterator[list[str]]:
    """The lists that the lines could mean, the likeliest first."""
    lines = [line.strip().strip(",;").strip() for line in text.split("\n")]
    names = [_unquoted(line) for line in lines if _unquoted(line)]
    if set(labels).isdisjoint(names) and (indexed := _indexed_names([*filter(None, lines)])):
        yield indexed
        return  # Read as they stand, such lines could pass with their heading for a class.
    yield names
    # A first name may be a class that the model lacks, so only what looks like a title may go.
    for last, line in enumerate(lines[:_MOST_HEADINGS]):
        if line and (_HEADING.fullmatch(_unquoted(line)) or lines[last + 1 : last + 2] == [""]):
            yield [_unquoted(line) for line in lines[last + 1 :] if _unquoted(line)]
    if len(names) == 1:
        yield [_unquoted(name) for name in re.split("[,;\t]", text) if name.strip()]


def _indexed_names(lines: Sequence[str]) -> list[str] | None:
    for headings in range(min(_MOST_HEADINGS, len(lines) - 1)):
        for pattern in (_INDEX_FIRST, _INDEX_LAST):
            matches = [pattern.fullmatch(line) for line in lines[headings:]]
            entries = [(match["index"], _cell(match["name"])) for match in matches if match]
            if len(entries) == len(matches) and (names := _in_order(entries)):
                return names
    return None


def _cell(rest: str) -> str:
    """The name in the rest of a line. Further columns pass for synonyms, unless it is quoted."""
    quoted = _QUOTED_CELL.fullmatch(rest)
    return _unquoted(quoted[1] if quoted else rest)


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'":
        return cell[1:-1].replace('""', '"').strip()
    return cell
