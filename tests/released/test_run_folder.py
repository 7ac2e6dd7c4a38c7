"""`run_folder/out` is a run of release 0.1.0, interrupted after three of its six images."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from torch_lpball.cifar.cli import main

FROZEN = Path(__file__).with_name("run_folder")
COMMAND = "--model toy_model:build --data data --classes classes.txt --gamma 0.6 --steps 10"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FROZEN, tmp_path / "copy"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "toy_model", raising=False)


def images(folder):
    return json.loads(Path(folder, "out/results.json").read_text())["images"]


def test_a_half_finished_run_resumes(capsys):
    assert main([*COMMAND.split(), "--out", "out"]) == 0
    assert "3 of 6 images are done" in capsys.readouterr().out
    for old, new in zip(images(FROZEN), images(".")[:3], strict=True):
        assert old.items() <= new.items()
        assert Path("out", new["png"]).read_bytes() == (FROZEN / "out" / old["png"]).read_bytes()
    # Image n leads by 16 * (1 + n) / 255, and the budget moves one value by 0.36.
    fooled = {Path(record["name"]).stem: record["success"] for record in images(".")}
    assert fooled == {"0": True, "1": True, "2": True, "3": True, "4": True, "5": False}
