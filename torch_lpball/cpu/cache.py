"""Compiled kernels on disk, in files that vouch for themselves.

Numba's own cache numbers its files in an index. A damaged file ends in a traceback, and two
processes that compile different signatures at once can file one's code under the other's name.
"""

import ast
import functools
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

_TOOLS = f"{numba.__version__} {sys.implementation.cache_tag}"
_SEAL_BYTES = hashlib.sha256().digest_size

Key = tuple[Any, ...]  # Numba's: the signature, the processor, and hashes of the function.


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A module's source, and the modules that it imports by relative names."""
    source = path.read_bytes()
    statements = [node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom)]
    candidates = [file for node in statements if node.level for file in _files_named(path, node)]
    return source, [file for file in candidates if file.is_file()]


def _files_named(importer: Path, statement: ast.ImportFrom) -> Iterator[Path]:
    target = importer.parents[statement.level - 1].joinpath(*(statement.module or "").split("."))
    yield from (target.with_name(f"{target.name}.py"), target / "__init__.py")
    yield from (target / f"{alias.name}.py" for alias in statement.names)


def source_digest(path: Path) -> str:
    """A digest of a module and of all that it imports by relative names, directly or not."""
    modules = [path]
    for module in modules:
        modules.extend(file for file in _read(module)[1] if file not in modules)
    return hashlib.sha256(b"".join(_read(module)[0] for module in modules)).hexdigest()[:16]


class KernelFiles:
    """One file for each signature of a function, which appears whole or not at all.

    A file starts with a seal over its content and the sources. One whose seal is wrong, because
    it is damaged or out of date, counts as missing, and so is written again.
    """

    def __init__(self, folder: str, name: str, digest: str, dumps: Callable[[Any], bytes]) -> None:
        self._folder, self._name, self._digest, self._dumps = Path(folder), name, digest, dumps

    def _path(self, key: Key) -> Path:
        signature, processor, *_ = key
        variant = hashlib.sha256(f"{signature} {processor} {_TOOLS}".encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{variant}.nbc"

    def _seal(self, key: Key, content: bytes) -> bytes:
        return hashlib.sha256(f"{key} {self._digest} {_TOOLS}".encode() + content).digest()

    def load(self, key: Key) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        seal, content = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
        return pickle.loads(content) if seal == self._seal(key, content) else None

    def save(self, key: Key, compiled: Any) -> None:
        content, draft = self._dumps(compiled), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(self._seal(key, content) + content)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            path.unlink(missing_ok=True)
