import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torch_lpball.command import runner
from torch_lpball.command.cli import main
from torch_lpball.command.notes import Notes
from torch_lpball.command.options import parse
from torch_lpball.command.preparation import prepare

TOY_MODEL = """
import torch

def build():
    "Predicts the brightest channel of a 4 x 4 image: red, green or blue."
    linear = torch.nn.Linear(48, 3, bias=False)
    linear.weight.data = torch.eye(3).repeat_interleave(16, dim=1)
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Dropout(), linear)
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Enter a folder with a toy model and six images, and return the options that name them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "toy_model", raising=False)
    Path("toy_model.py").write_text(TOY_MODEL)
    Path("classes.txt").write_text("red\ngreen\nblue\n")
    for index in range(6):
        pixels = np.full((4, 4, 3), 100, np.uint8)
        pixels[..., index % 3] += 1 + index  # It leads by 16 * (1 + index) / 255.
        folder = Path("data", ["red", "green", "blue"][index % 3])
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{index}.png")
    return ["--model", "toy_model:build", "--data", "data", "--classes", "classes.txt"]


@pytest.fixture
def command(toy, monkeypatch):
    """Run the command beside the toy, without the slow pictures, and return its results.json."""
    monkeypatch.setattr(runner, "_draw", lambda *_: None)

    def run(*options, out="out", status=0):
        assert main(["--out", out, *map(str, options)]) == status
        return json.loads(Path(out, "results.json").read_text()) if status != 2 else None

    return run


@pytest.fixture
def attack(toy, command):
    """Run the command on the toy."""
    return partial(command, *toy, "--steps", "10")


@pytest.fixture
def prepared(toy):
    """Do all that comes before the attack, and return the experiment and what the user is told."""

    def run(*options):
        notes = Notes()
        experiment = prepare(parse(list(map(str, options))), notes)
        return experiment, notes

    return run
