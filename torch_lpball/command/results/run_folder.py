"""The output folder: it keeps finished images safe, and knows where to resume."""

import itertools
import json
import os
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from torch_lpball.command.results.layout import JOURNAL, SETTINGS, WRITTEN
from torch_lpball.command.results.records import FORMAT_VERSION, Outcome, Record, Settings

_PLAIN_WORDS = {"model_digest": "the model or its weights", "data_digest": "the images"}


@contextmanager
def replacing(path: Path, mode: str = "wb", **options: Any) -> Iterator[IO[Any]]:
    """Open a file that appears under its name only once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open(mode, **options) as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class RunFolder:
    """One run's files. The journal lists the finished images in order, one JSON object a line."""

    def __init__(self, path: Path | None) -> None:
        """Use `path`, or else make a new folder in the current one."""
        self.path = path or _new_folder()
        self.version = FORMAT_VERSION
        self._journal = self.path / JOURNAL

    @contextmanager
    def opened(self, settings: Settings) -> Iterator[int]:
        """Start or resume the run, keep other runs out, and yield how many images are done."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out {self.path} is a file; give a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        self._check(settings)  # Before the lock, too, which would leave a file in a foreign folder.
        try:
            lock = FileLock(self.path / ".lpball-attack.lock").acquire(timeout=0)
        except Timeout:
            raise ValueError(f"another run is writing to --out {self.path}") from None
        with lock:
            self._check(settings)
            if not (self.path / SETTINGS).exists():
                self._save_settings(settings)
            self._drop_torn_line()
            yield sum(1 for _ in self.records())

    def append(self, outcomes: Sequence[Outcome]) -> None:
        """Save the images first, so that the journal never names a missing file."""
        self._save_images(outcomes)
        with self._journal.open("a", encoding="ascii") as journal:
            journal.writelines(_line(record) for record, _ in outcomes)
            journal.flush()
            os.fsync(journal.fileno())

    def rewrite(self, settings: Settings, outcomes: Iterable[Outcome]) -> None:
        """Replace the whole journal. The version is raised last, so that this can be repeated."""
        with_images = []
        with replacing(self._journal, "w", encoding="ascii") as journal:
            for outcome in outcomes:
                journal.write(_line(outcome.record))
                if outcome.png:
                    with_images.append(outcome)
        self._save_images(with_images)
        self._save_settings(settings)

    def records(self) -> Iterator[Record]:
        """Read the finished records, one at a time."""
        with self._journal.open("rb") as journal:
            for index, line in enumerate(journal):
                if not line.endswith(b"\n"):
                    return
                record = None
                with suppress(ValueError, TypeError):
                    record = Record(**json.loads(line))
                if record is None or record.index != index:
                    raise ValueError(
                        f"line {index + 1} of {self._journal} is damaged; "
                        "delete it and the lines after it to attack those images again"
                    )
                yield record

    def _save_settings(self, settings: Settings) -> None:
        with replacing(self.path / SETTINGS, "w") as file:
            json.dump({"version": FORMAT_VERSION, "settings": asdict(settings)}, file)
        self.version = FORMAT_VERSION

    def _save_images(self, outcomes: Iterable[Outcome]) -> None:
        for record, png in outcomes:
            if record.png and png:
                (self.path / record.png).parent.mkdir(parents=True, exist_ok=True)
                with replacing(self.path / record.png) as file:
                    file.write(png)

    def _drop_torn_line(self) -> None:
        """Cut off what a run that was killed in mid-write left behind."""
        with self._journal.open("a+b") as journal:
            journal.seek(0)
            journal.truncate(sum(len(line) for line in journal if line.endswith(b"\n")))

    def _check(self, settings: Settings) -> None:
        stored = self._stored_settings()
        if stored is None:
            if taken := [name for name in WRITTEN if os.path.lexists(self.path / name)]:
                raise ValueError(
                    f"--out {self.path} holds {taken[0]}, which would be overwritten, and no run "
                    "that can be resumed; give another folder"
                )
            return
        if self.version == 1:  # It named some classes otherwise. The labels themselves are checked.
            stored = replace(stored, classes=settings.classes)
        if stored != settings:
            raise ValueError(
                f"--out {self.path} holds a run that differs in {_differences(stored, settings)}; "
                "repeat its settings to resume it, or give another folder"
            )

    def _stored_settings(self) -> Settings | None:
        try:
            stored = json.loads((self.path / SETTINGS).read_bytes())
            if stored["version"] in range(1, FORMAT_VERSION + 1):
                self.version = stored["version"]
                return Settings(**stored["settings"])
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return None
        raise ValueError(
            f"{self.path / SETTINGS} has version {stored['version']!r}, not {FORMAT_VERSION}; "
            "upgrade torch_lpball, or give another --out"
        )


def _line(record: Record) -> str:
    return json.dumps(asdict(record)) + "\n"


def _new_folder() -> Path:
    names = (Path(f"lpball-run-{number}") for number in itertools.count(1))
    while True:
        with suppress(FileExistsError):
            (path := next(names)).mkdir()
            return path


def _differences(stored: Settings, given: Settings) -> str:
    pairs = {
        field.name: (getattr(stored, field.name), getattr(given, field.name))
        for field in fields(Settings)
        if field.compare
    }
    return ", ".join(
        _PLAIN_WORDS.get(name, f"{name} (was {reprlib.repr(old)}, now {reprlib.repr(new)})")
        for name, (old, new) in pairs.items()
        if old != new
    )
