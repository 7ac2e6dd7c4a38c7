"""The kernel cache, damaged and contended, and compiling without Numba's private names."""

import importlib
import io
import os
import runpy
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching, event

import torch_lpball.cpu
from torch_lpball.cpu import cache, jit

ENTRY = """
from torch_lpball.cpu.jit import entry_point
from .inner import scaled

@entry_point
def first_scaled(values):
    return scaled(values[0])
"""
INNER = """
from torch_lpball.cpu.jit import kernel
from .numbers import FACTOR

@kernel
def scaled(value):
    return FACTOR * value
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "little_kernels"
    folder.mkdir()
    sources = {"__init__": "", "entry": ENTRY, "inner": INNER, "numbers": "FACTOR = 2", "other": ""}
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return folder


def fresh_kernel():
    """The entry point as a new process would import it."""
    for name in [name for name in sys.modules if name.startswith("little_kernels")]:
        del sys.modules[name]
    cache._read.cache_clear()
    return importlib.import_module("little_kernels.entry").first_scaled


def call_afresh(dtype=np.float64):
    """Its result for 3, and whether it had to be compiled."""
    with event.install_recorder("numba:compile") as compilations:
        return fresh_kernel()(np.array([3], dtype)), bool(compilations.buffer)


def cache_files():
    return sorted(Path(fresh_kernel().stats.cache_path).iterdir())


DAMAGE = {
    "cut in half": lambda data: data[: len(data) // 2],
    "empty": lambda data: b"",
    "zeros in the middle": lambda data: data[:900] + bytes(300) + data[1200:],
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_cache_heals(package, damage):
    assert call_afresh() == (6, True)
    (file,) = cache_files()
    file.write_bytes(damage(file.read_bytes()))
    assert [call_afresh(), call_afresh()] == [(6, True), (6, False)]


def test_one_signature_never_runs_the_code_of_another(package):
    call_afresh(np.float32), call_afresh(np.float64)
    one, other = cache_files()
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    assert [call_afresh(np.float32), call_afresh(np.float64)] == [(6, True)] * 2


def test_a_full_disk_leaves_no_half_written_file(package, monkeypatch):
    def write_half(path, data):
        with path.open("wb") as file:
            file.write(data[: len(data) // 2])
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_half)
        assert call_afresh() == (6, True)
    assert cache_files() == []
    assert [call_afresh(), call_afresh()] == [(6, True), (6, False)]


def test_kernels_work_where_no_cache_can_be_written(package, monkeypatch):
    def refuse(_):
        raise PermissionError("read-only file system")

    writable_at_import = fresh_kernel()
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert writable_at_import(np.array([4.0])) == 8
    compiled = fresh_kernel()
    assert compiled(np.array([4.0])) == 8
    assert compiled.stats.cache_path is None


def test_only_the_modules_that_an_entry_point_imports_outdate_it(package):
    call_afresh()
    (package / "other.py").write_text("FACTOR = 7")
    assert call_afresh() == (6, False)
    (package / "numbers.py").write_text("FACTOR = 5")
    assert call_afresh() == (15, True)
    assert len(cache_files()) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_processes_that_compile_at_once_all_leave_a_good_cache(package):
    dtypes, children = (np.float32, np.float64, np.float32), []
    for dtype in dtypes:
        children.append(os.fork())
        if children[-1] == 0:
            try:
                os._exit(int(call_afresh(dtype)[0]))
            finally:
                os._exit(1)
    assert [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children] == [6] * 3
    assert [call_afresh(dtype) for dtype in dtypes] == [(6, False)] * 3


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(package, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(jit, "_ANNOUNCER", jit._Announcer())
    call_afresh()
    monkeypatch.setattr(jit, "_ANNOUNCER", jit._Announcer())
    call_afresh()
    assert stream.getvalue().count("compiling") == terminal


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_an_untried_numba_compiles_without_its_private_names(package, monkeypatch):
    monkeypatch.setattr(numba, "version_info", numba.version_info._replace(short=(9, 0)))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "numba.core.compiler", None)
        untried = runpy.run_module("torch_lpball.cpu.internals")
    for name in ("compile_inner", "compile_outer", "replace_cache_files"):
        monkeypatch.setattr(jit, name, untried[name])
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "numba.core.serialize", None)
        compiled = fresh_kernel()
    assert compiled(np.array([3.0])) == sys.modules["little_kernels.inner"].scaled(3.0) == 6
    assert not any(name.startswith("_") for name in compiled.targetoptions)
    assert compiled.stats.cache_path is not None


def test_private_names_of_numba_stay_in_one_module():
    private = ("numba.core.", "numba.cpython", "numba.np.", "_nrt", "._cache", "pipeline_class")
    modules = Path(torch_lpball.cpu.__file__).parents[1].rglob("*.py")
    users = {path.name for path in modules if any(name in path.read_text() for name in private)}
    assert users == {"internals.py"}
