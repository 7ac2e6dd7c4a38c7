"""Text files, in whatever encoding an editor or a spreadsheet saved them."""

import codecs
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from torch_lpball.command.notes import Notes

# The marks of UTF-32 come first, since one of them starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The most common first. A few short names are too little for a statistical detector.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
    *("gb18030", "cp932", "cp949", "cp950", "mac_roman", "cp850"),
)
_MOST_WITNESSES = 50


@dataclass(frozen=True)
class TextFile:
    """The bytes of a file, and its `title` in messages."""

    title: str
    raw: bytes

    @classmethod
    def read(cls, option: str, path: Path, megabytes: int) -> "TextFile":
        """Read the file that `option` names, unless it is larger than `megabytes`."""
        title = f"{option} {path}"
        if not path.is_file() or path.stat().st_size > megabytes * 1_000_000:
            raise ValueError(f"{title} must be a text file of at most {megabytes} MB")
        raw = path.read_bytes()
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError(f"{title} is a workbook or an archive, not text; save it as CSV")
        return cls(title, raw)

    def text(self, encoding: str | None = None) -> str:
        """Decode Unicode as such, and anything else with `encoding`. Lines end in a line feed."""
        text = self._as_unicode()
        if text is None and encoding is not None:
            text = self._decoded(encoding)
        if text is None:
            tried = "UTF-8" if encoding is None else f"UTF-8 or {encoding}"
            raise ValueError(
                f"{self.title} is not in {tried}; save it as UTF-8, or give --encoding"
            )
        text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
        return text.rstrip("\x1a")  # DOS tools mark the end of a file.

    def find_encoding(self, names: Iterable[str], notes: Notes) -> str | None:
        """For a file that is not Unicode, announce the encoding that spells most of the `names`."""
        if self._as_unicode() is not None:
            return None
        candidates = _CODE_PAGES
        if b"\0" in self.raw:  # The high byte of a Latin letter in UTF-16.
            little_endian = self.raw[1::2].count(0) > self.raw[::2].count(0)
            candidates = ("utf-16-le" if little_endian else "utf-16-be",)
        unusual = (unicodedata.normalize("NFC", name) for name in names if not name.isascii())
        witnesses = list(islice(unusual, _MOST_WITNESSES))
        spelt = {
            encoding: sum(name in text for name in witnesses)
            for encoding in candidates
            if (text := self._decoded(encoding)) is not None
        }
        best = max(spelt, key=spelt.__getitem__, default=None)
        if best is not None and (spelt[best] or len(candidates) == 1):
            notes.facts.append(f"Text: {self.title} is read as {best}")
        elif best is not None:
            self._refuse_damaged_utf8()
            notes.warnings.append(
                f"{self.title} is not in UTF-8, and is read as {best}, which is a guess; "
                "if its names come out wrong, give --encoding"
            )
        return best

    def _refuse_damaged_utf8(self) -> None:
        """One stray byte must not turn all the other accents into those of a code page."""
        text, damage = self.raw.decode(errors="replace"), "\N{REPLACEMENT CHARACTER}"
        if len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count(damage):
            line = text.count("\n", 0, text.index(damage)) + 1
            raise ValueError(
                f"line {line} of {self.title} is not in UTF-8, as the rest seems to be; "
                "correct it, or give --encoding"
            )

    def _as_unicode(self) -> str | None:
        marked = (encoding for mark, encoding in _MARKS.items() if self.raw.startswith(mark))
        return self._decoded(next(marked, "utf-8"))

    def _decoded(self, encoding: str) -> str | None:
        with suppress(UnicodeError):
            text = self.raw.decode(encoding)
            return None if "\0" in text else text
        return None
