"""The ways in which a kernel is compiled."""

import contextlib
import gc
import inspect
import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from .cache import source_digest
from .internals import compile_inner, compile_outer, replace_cache_files

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Numba's full `fastmath` is never used: it would delete the checks for NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_NOTE = (
    "torch_lpball: compiling kernels, which takes a few seconds. Later runs load them from disk."
)
_SAME_WAIT = 2.0  # Seconds. Compilations that follow each other this closely share one note.


def _inner(function: Kernel, **options: Any) -> Kernel:
    if numba.config.DISABLE_JIT:
        return function
    return cast(Kernel, compile_inner(function, **_OPTIONS, **options))


def kernel(function: Kernel) -> Kernel:
    """Compile a function that other kernels call."""
    return _inner(function, fastmath=False)


def inlined(function: Kernel) -> Kernel:
    """Compile a formula into the loops that use it, so that they can be vectorised."""
    return _inner(function, fastmath={"contract"}, forceinline=True)


def pasted(function: Kernel) -> Kernel:
    """Paste in a function that returns part of an array, which a kernel may not do."""
    return _inner(function, inline="always")


def reduction(function: Kernel) -> Kernel:
    """Compile a loop whose sums may be taken in any order, which vectorising them needs."""
    return _inner(function, fastmath={"contract", "reassoc", "nsz"}, forceinline=True)


class _Announcer(event.Listener):
    """Tells a person at a terminal why the call is slow. Logs and pipes get nothing."""

    last_busy = -math.inf

    def on_start(self, _: Any) -> None:
        if time.monotonic() - self.last_busy > _SAME_WAIT:
            with contextlib.suppress(AttributeError, OSError, ValueError):  # No stream, or closed.
                if sys.stderr.isatty():
                    print(_NOTE, file=sys.stderr, flush=True)
        self.last_busy = math.inf

    def on_end(self, _: Any) -> None:
        self.last_busy = time.monotonic()


_ANNOUNCER = _Announcer()


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    # Compiling makes many objects, and each collection would walk through all of torch's too.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with event.install_listener("numba:compile", _ANNOUNCER):
            yield
    finally:
        if collecting:
            gc.enable()


def entry_point(function: Kernel) -> Kernel:
    """Compile a function that Python calls, and keep it on disk where that is possible."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = compile_outer(function, **_OPTIONS, fastmath=False)
    compiled.compile = _compiling()(compiled.compile)
    with contextlib.suppress(OSError, RuntimeError):  # No source to read, or no folder to write to.
        source = Path(inspect.getfile(function))
        digest = source_digest(source)
        # Numba's own files watch only the entry point's module; this covers the kernels it calls.
        function.__qualname__ += f"_{digest}"
        compiled.enable_caching()
        replace_cache_files(compiled, f"{source.stem}.{function.__name__}", digest)
    return cast(Kernel, compiled)
