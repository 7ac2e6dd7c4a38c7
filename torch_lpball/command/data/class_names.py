"""Class names, and which output of the model a name stands for."""

import codecs
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

_MAX_FILE_BYTES = 16_000_000


def read_class_names(path: Path) -> list[str]:
    """Read one name a line, from UTF-8 or from UTF-16 with a byte-order mark."""
    if not path.is_file() or path.stat().st_size > _MAX_FILE_BYTES:
        raise ValueError(f"--classes {path} must be a text file of at most 16 MB, one name a line")
    raw = path.read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    advice = f"--classes {path} is not in UTF-8; save it again in that encoding"
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(advice) from error
    if "\0" in text:
        raise ValueError(advice)
    return [line.strip() for line in text.splitlines() if line.strip()]


def class_indices(names: Collection[str], classes: Sequence[str], source: str) -> dict[str, int]:
    """Look names up in `classes`: exactly, else ignoring case, else as an index."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for index, name in enumerate(classes):
        exact.setdefault(name, []).append(index)
        loose.setdefault(comparable(name), []).append(index)

    def look_up(name: str) -> int:
        matches = exact.get(name) or loose.get(comparable(name), [])
        if len(matches) > 1:
            raise ValueError(f"{source} {name!r} names the classes {matches}; use one index")
        if matches:
            return matches[0]
        if name.isdecimal() and int(name) < len(classes):
            return int(name)
        listed = ", ".join(classes[:10]) + (", ..." if len(classes) > 10 else "")
        raise ValueError(
            f"{source} {name!r} is not a class of the model; "
            f"use an index from 0 to {len(classes) - 1} or one of: {listed}"
        )

    return {name: look_up(name) for name in names}


def comparable(name: str) -> str:
    """The form in which two spellings of a name are equal."""
    # macOS decomposes the accents in file names, and pasted text has no-break spaces.
    return unicodedata.normalize("NFKC", name).strip().casefold()
