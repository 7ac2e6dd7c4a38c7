"""Which output each label is given, and what the user is told about it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torchvision.datasets import ImageFolder

TOY = ["--model", "toy_model:build", "--classes", "classes.txt"]
TWELVE = ["--model", "twelve.py:build", "--data", "numbered"]


def numbered_folders(output_of):
    """The model names the bright one of twelve pixels, and each folder's images light one."""
    Path("twelve.py").write_text(
        "from torch import nn\nbuild = nn.Sequential(nn.MaxPool3d((3, 1, 1)), nn.Flatten())"
    )
    for folder, output in output_of.items():
        Path("numbered", folder).mkdir(parents=True, exist_ok=True)
        pixels = 255 * np.eye(12, dtype=np.uint8)[output].reshape(3, 4)
        Image.fromarray(pixels).save(f"numbered/{folder}/a.png")


def test_numbered_folders_follow_a_model_trained_through_image_folder(command, capsys):
    numbered_folders({str(n): 0 for n in range(12)})
    numbered_folders(ImageFolder("numbered").class_to_idx)
    assert command(*TWELVE, "--steps", 1)["summary"]["clean_accuracy"] == 1
    printed = capsys.readouterr().out
    assert "0 -> 0, 1 -> 1, 10 -> 2, 11 -> 3, 2 -> 4" in printed
    assert "right on 2 of 12" in printed
    forced = command(*TWELVE, "--steps", 1, "--class-order", "index", out="forced")
    assert forced["summary"]["clean_accuracy"] == 2 / 12
    assert "Likely causes" in forced["warnings"][0]


@pytest.mark.parametrize(("first", "count"), [(0, 12), (1, 12), (1, 8)])
def test_numbered_folders_follow_a_model_that_counts_them(prepared, first, count):
    output_of = {str(first + n): n for n in range(count)}
    numbered_folders(output_of)
    experiment, notes = prepared(*TWELVE, "--limit", 1)
    assert (experiment.index_of, notes.warnings) == (output_of, [])


def test_without_evidence_both_readings_are_named(prepared):
    numbered_folders({str(n): 0 for n in range(12)})
    warning = prepared(*TWELVE)[1].warnings[0]
    assert "--class-order index" in warning
    assert "--class-order sorted" in warning


def test_a_run_does_not_resume_with_other_labels(command, capsys):
    numbered_folders({str(n): n for n in range(12)})
    Path("names.txt").write_text("\n".join("abcdefghijkl"))
    options = [*TWELVE, "--steps", 1, "--classes", "names.txt"]
    command(*options)
    command(*options, "--class-order", "sorted", status=2)
    assert "10/a.png has class 10, not 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("train", "held_out"), [("train", "val"), ("Training", "Validation"), ("seg_train", "seg_test")]
)
def test_the_held_out_split_is_used(prepared, train, held_out):
    shutil.copytree("data", f"set/{train}")
    shutil.copytree("data", f"set/{held_out}", ignore=shutil.ignore_patterns("[345].png"))
    experiment, notes = prepared(*TOY, "--data", "set")
    assert [s.name for s in experiment.samples] == ["blue/2.png", "green/1.png", "red/0.png"]
    assert f"Data: {held_out}/ is used, and not {train}/" in notes.facts


def test_a_test_split_without_labels_gives_way_and_train_completes_the_classes(prepared):
    shutil.copytree("data", "set/train")
    shutil.copytree("data", "set/val", ignore=shutil.ignore_patterns("blue"))
    shutil.copytree("data/red", "set/test/images")
    experiment, _ = prepared("--model", "toy_model:build", "--data", "set")
    assert experiment.index_of == ImageFolder("set/train").class_to_idx
    assert experiment.settings.files == 4


def test_classes_that_sound_like_splits_are_classes(prepared):
    for old, new in {"red": "train", "green": "test tube", "blue": "bullet train"}.items():
        Path("data", old).rename(Path("data", new))
    assert prepared("--model", "toy_model:build", "--data", "data")[0].settings.files == 6


def test_some_of_imagenets_folders(prepared):
    Path("wide.py").write_text(
        "from torch import nn\nbuild = nn.Sequential(nn.Flatten(), nn.Linear(48, 1000))"
    )
    for old, new in {"red": "n01440764", "green": "n02102040", "blue": "n15075141"}.items():
        Path("data", old).rename(Path("data", new))
    experiment, notes = prepared("--model", "wide.py:build", "--data", "data")
    assert experiment.index_of == {"n01440764": 0, "n02102040": 217, "n15075141": 999}
    assert "n02102040 -> 217 (English springer)" in notes.facts[-1]
