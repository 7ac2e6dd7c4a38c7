"""Threads for serial kernels that release the GIL.

After each of torch's operators its OpenMP threads spin for some milliseconds, and would take the
cores from any others. So the kernels run on those threads where they can, and else on a small pool.
Numba's own `parallel=True` does not survive a fork and can change torch's thread count.
"""

import ctypes
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

_ENTRIES_PER_THREAD = 1 << 15  # Less work than this does not repay waking a thread.
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC.

Spans = Iterator[tuple[int, int]]
_Task = ctypes.CFUNCTYPE(None, ctypes.py_object)


@functools.cache
def _executor() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_lpball")


@functools.cache
def _openmp() -> Callable[..., None] | None:
    """The function that starts a task on torch's threads, on Linux. After a fork it would hang."""
    try:
        # The kernel's flags also tell of a fork from before this module was imported.
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))
        parallel = library.GOMP_parallel
    except (OSError, AttributeError, IndexError, ValueError):
        return None
    parallel.argtypes = _Task, ctypes.py_object, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    # A sandbox that reports no flags at all may be hiding a fork.
    return parallel if flags and not flags & _FORKED_WITHOUT_EXEC else None


if hasattr(os, "register_at_fork"):  # Threads are not inherited.
    os.register_at_fork(after_in_child=_executor.cache_clear)
    os.register_at_fork(after_in_child=_openmp.cache_clear)


def _shrinking_spans(items: int, threads: int) -> list[tuple[int, int]]:
    """Large spans first and small ones last, so that threads end together however they start."""
    edges = [0]
    while (left := items - edges[-1]) > 0:
        edges.append(edges[-1] + min(max(left // (2 * threads), items // (6 * threads), 1), left))
    return list(itertools.pairwise(edges))


@_Task
def _run_task(task: tuple[Callable[[Spans], None], Spans, list[BaseException]]) -> None:
    work, spans, errors = task
    try:
        work(spans)
    except BaseException as error:  # It cannot pass through C.
        errors.append(error)


def _on_pool(work: Callable[[Spans], None], spans: Spans, threads: int) -> None:
    try:
        helpers = [_executor().submit(work, spans) for _ in range(threads - 1)]
    except RuntimeError:  # The interpreter is shutting down.
        helpers = []
    work(spans)
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def share_out(work: Callable[[Spans], None], items: int, entries: int) -> None:
    """Call `work` in up to torch's number of threads; together they see `range(items)` once."""
    threads = min(items, entries // _ENTRIES_PER_THREAD)
    if threads <= 1 or (threads := min(threads, torch.get_num_threads())) == 1:
        work(iter([(0, items)]))
        return
    spans, parallel = iter(_shrinking_spans(items, threads)), _openmp()
    # OpenMP would end the threads that a smaller team leaves out, and torch start them again.
    if parallel is None or threads < torch.get_num_threads():
        _on_pool(work, spans, threads)
        return
    errors: list[BaseException] = []
    parallel(_run_task, (work, spans, errors), threads, 0)
    if errors:
        raise errors[0]
