"""Clocks, a memory gauge and a table printer for the benchmarks."""

import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

Call = Callable[[], object]

_FIRST_CALL = """
import time, torch
start = time.perf_counter()
import torch_lpball
torch_lpball.project(torch.ones(2, 100), 0.5, 1.0)
print(time.perf_counter() - start)
"""


def seconds_of(call: Call, repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def paired(call: Call, yardstick: Call, pairs: int) -> float:
    """The median ratio of the two times, taken in turns so that neither finds the caches its own.

    Calls that are too short for the clock are repeated for a millisecond.
    """
    seconds_of(call), seconds_of(yardstick)  # Kernels are compiled or loaded here.
    ours, theirs = (math.ceil(1e-3 / seconds_of(each)) for each in (call, yardstick))
    ratios = [seconds_of(call, ours) / seconds_of(yardstick, theirs) for _ in range(pairs)]
    return statistics.median(ratios)


def median_seconds(call: Call, runs: int) -> float:
    call()
    repeats = math.ceil(1e-3 / seconds_of(call))
    return statistics.median(seconds_of(call, repeats) for _ in range(runs))


def peak_extra_memory(call: Call) -> float:
    """By how many bytes a call raises the resident memory at its peak; NaN except on Linux."""
    if sys.platform != "linux":
        return math.nan

    def peak() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    Path("/proc/self/clear_refs").write_text("5")  # Resets this process's high-water mark.
    before = peak()
    call()
    return peak() - before


def first_call_seconds(quick: bool) -> Iterator[float]:
    """The time to a first projection in a process with an empty cache, and in the next one."""
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(0 if quick else 2):
            command, environment = [sys.executable, "-c", _FIRST_CALL], {"NUMBA_CACHE_DIR": cache}
            yield float(subprocess.check_output(command, env=os.environ | environment))


def print_table(title: str, rows: Iterable[Sequence[str | float]]) -> None:
    """Print a Markdown table, row by row as they are measured. The first row is its head."""
    print(f"\n{title}\n")
    for number, row in enumerate(rows):
        cells = (cell if isinstance(cell, str) else f"{float(f'{cell:.3g}'):g}" for cell in row)
        print("|", " | ".join(cells), "|", flush=True)
        if number == 0:
            print("|" + "---|" * len(row))
