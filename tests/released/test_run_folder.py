"""`run_folder/out` is a run of release 0.1.0, interrupted after three of its six images."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torch_lpball.cifar.cli import main
from torch_lpball.command import runner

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
    assert [record["changed_pixels"] for record in images(".")[:3]] == [1, 1, 1]
    assert json.loads(Path("out/run.json").read_text())["version"] == 2
    # Image n leads by 16 * (1 + n) / 255, and the budget moves one value by 0.36.
    fooled = {Path(record["name"]).stem: record["success"] for record in images(".")}
    assert fooled == {"0": True, "1": True, "2": True, "3": True, "4": True, "5": False}


def test_an_image_that_the_release_read_otherwise_is_attacked_again(monkeypatch, capsys):
    monkeypatch.setattr(runner, "_draw", lambda *_: None)
    misread = Path("out", images(FROZEN)[1]["png"])
    Image.open(misread).point(lambda value: value + 9).save(misread)
    Path("out", images(FROZEN)[2]["png"]).unlink()
    assert main([*COMMAND.split(), "--out", "out"]) == 0
    assert capsys.readouterr().out.count("again") == 1
    differs = np.asarray(Image.open(misread)) != np.asarray(Image.open("data/green/1.png"))
    assert images(".")[1]["changed"] == differs.sum() < 48
    assert images(FROZEN)[2].items() <= images(".")[2].items()
