"""The `lpball-attack` command: whatever goes wrong becomes one line and an exit status."""

import io
import signal
import sys
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch_lpball.command.errors import is_out_of_memory
from torch_lpball.command.options import parse
from torch_lpball.core.extras import require


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack a class name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = parse(argv)
        for module in ("PIL", "matplotlib", "tqdm", "filelock"):
            require(module, "attacks")
        from torch_lpball.command.runner import run  # Imports those extras.

        with _terminating_as_interrupt(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            run(options)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        return _fail("error: out of memory; lower --size or --batch-size, or change --device", 1)
    except (ValueError, OSError, ModuleNotFoundError) as error:
        return _fail(f"error: {error}", 2)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"lpball-attack: {textwrap.shorten(message, 600)}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Without the line of our code that it points at, which tells the user nothing."""
    print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """Save the results when a scheduler or `torchrun` ends the process, as for Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
