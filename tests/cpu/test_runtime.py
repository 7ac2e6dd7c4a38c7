"""The kernels among threads, forks, caches and missing dependencies."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from numba.core import event

from torch_lpball import project
from torch_lpball.cpu.bridge import start as bridge
from torch_lpball.cpu.threads import share_out


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


class Projections(torch.utils.data.Dataset):
    def __init__(self, y):
        self.y = y

    def __getitem__(self, _):
        torch.set_num_threads(2)  # So that the worker needs a pool of its own.
        return project(self.y, 0.5, 30.0)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_after_use_in_the_parent(threads):
    threads(2)
    y = torch.randn(64, 3072).numpy()
    expected = project(y, 0.5, 30.0)
    loader = torch.utils.data.DataLoader(
        Projections(y),
        batch_size=None,
        sampler=range(2),
        collate_fn=lambda x: x,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=120,
    )
    assert [(x == expected).all() for x in loader] == [True, True]


def test_calls_from_several_threads(threads):
    threads(2)
    batches = list(torch.randn(8, 64, 3072))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda y: project(y, 0.5, 30.0), batches))
    threads(1)
    assert torch.equal(torch.stack(found), project(torch.stack(batches), 0.5, 30.0))


@pytest.mark.parametrize("count", [1, 2])
def test_uses_as_many_threads_as_torch_and_leaves_the_setting(count, threads, monkeypatch):
    seen, together, kernel = set(), threading.Barrier(count), bridge.project_nonconvex

    def spy(*arguments):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            together.wait(60)
        kernel(*arguments)

    monkeypatch.setattr(bridge, "project_nonconvex", spy)
    threads(count)
    project(torch.randn(256, 3072), 0.5, 30.0)
    assert len(seen) == torch.get_num_threads() == count


def test_new_numbers_shapes_and_options_compile_nothing():
    project(torch.ones(3), 0.5, 1.0)
    with event.install_recorder("numba:compile") as compilations:
        project(torch.randn(5, 7).T, 0.31, torch.rand(7), weight=2, lower=-1)
        project(torch.randn(2, 2, 9).half(), torch.tensor([0.9, 0.2]), 1)
    assert compilations.buffer == []


def test_import_loads_no_extra_and_a_second_process_compiles_nothing():
    project(torch.ones(3), 0.5, 1.0)
    run_python("""
import sys, torch
before = set(sys.modules)
import torch_lpball
unwanted = {"numba", "torchvision", "foolbox", "matplotlib", "sklearn", "scipy", "PIL", "tqdm"}
assert not unwanted & (set(sys.modules) - before)
from numba.core import event
with event.install_recorder("numba:compile") as compilations:
    assert torch_lpball.project(torch.ones(2), 0.5, 1.0).tolist() == [1, 0]
assert compilations.buffer == []
""")


def test_without_numba_torch_takes_over_with_one_warning():
    run_python("""
import sys, warnings
sys.modules["numba"] = None
import torch, torch_lpball
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for p in (0.5, 0.3):
        assert torch_lpball.project(torch.ones(2), p, 1.0).tolist() == [1, 0]
assert ["Numba cannot be imported" in str(warning.message) for warning in caught] == [True]
""")


def test_a_disabled_jit_gives_the_right_result_in_silence():
    run_python("""
import os, warnings
os.environ["NUMBA_DISABLE_JIT"] = "1"
import torch, torch_lpball, torch_lpball.cpu.bridge.start
warnings.simplefilter("error")
for p, expected in ((0, [2, 0]), (0.5, [1, 0]), (1, [1, 0])):
    assert torch_lpball.project(torch.tensor([2.0, 1.0]), p, 1.0).tolist() == expected
""")


@pytest.mark.parametrize("count", [2, 3], ids=["all of torch's threads", "fewer"])
def test_an_error_in_a_thread_reaches_the_caller(count, threads):
    def work(spans):
        if any(stop == 64 for _, stop in spans):
            raise MemoryError("the last span")

    threads(count)
    with pytest.raises(MemoryError, match="the last span"):
        share_out(work, 64, 2**16)
