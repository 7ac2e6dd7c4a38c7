import os
import runpy
import sys
from pathlib import Path

import pytest
import torch
from emulated import can_emulate, emulated_device
from hypothesis import settings

import torch_lpball

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# The workers inherit this. A thread that spins while it waits would take the other worker's core.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["auto", "torch"])
def each_backend(request):
    with torch_lpball.backend(request.param):
        yield


@pytest.fixture(params=[True, False], ids=["float64", "no float64"])
def device(request):
    """The emulated second device, with float64 and without."""
    if not can_emulate():
        pytest.skip("this torch cannot set up a device from Python")
    with emulated_device(float64=request.param) as emulated:
        yield emulated


@pytest.fixture
def run_program(tmp_path, monkeypatch, capsys):
    """Run one of the repository's programs in a temporary folder, and return what it printed."""

    def run(path, *arguments):
        program = ROOT / path
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("MPLBACKEND", "Agg")
        monkeypatch.syspath_prepend(program.parent)
        monkeypatch.setattr(sys, "argv", [str(program), *map(str, arguments)])
        try:
            runpy.run_path(str(program), run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise
        return capsys.readouterr().out

    return run
