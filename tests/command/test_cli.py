import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from torch_lpball import __version__, attacks
from torch_lpball.cifar import load_dataset, load_model
from torch_lpball.command.cli import main


def pixels(path):
    return np.asarray(Image.open(path), dtype=np.float64) / 255


def test_without_arguments_every_figure_is_true_of_the_saved_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("lpball-run-1").mkdir()
    assert main([]) == 0
    out = Path("lpball-run-2")
    records = json.loads((out / "results.json").read_text())["images"]
    originals, labels = load_dataset()
    saved = torch.tensor(np.stack([pixels(out / record["png"]) for record in records]))
    saved = saved.permute(0, 3, 1, 2)
    change = (saved - originals.double() / 255).abs().flatten(1)
    right_before = load_model()(originals / 255).argmax(1) == labels
    right_after = load_model()(saved.float()).argmax(1) == labels

    assert [record["success"] for record in records] == (~right_after).tolist()
    assert [record["changed"] for record in records] == change.count_nonzero(1).tolist()
    assert [record["cost"] for record in records] == pytest.approx(change.sqrt().sum(1), rel=1e-5)
    assert change.sqrt().sum(1).max() <= 4 + 1e-6
    assert right_after.sum() <= 0.7 * right_before.sum()
    printed = " ".join(capsys.readouterr().out.split())
    assert f"Clean accuracy {right_before.float().mean():.1%}" in printed
    assert f"Accuracy under attack {right_after.float().mean():.1%}" in printed
    for picture in ("examples.png", "curve.png"):
        assert pixels(out / picture).std() > 0.05


def test_min_cost_finds_the_toy_models_known_optimum(attack):
    results = attack("--attack", "min-cost", "--steps", 100)
    for record in results["images"]:
        lead = 16 * (1 + int(Path(record["name"]).stem)) / 255
        assert record["success"]
        assert lead**0.5 - 1e-6 <= record["cost"] <= 1.1 * lead**0.5  # One value moves by `lead`.


@pytest.mark.parametrize("name", ["pgd", "min_cost", "random_search"])
def test_a_target_is_reached_and_its_own_class_is_left_out(attack, name):
    results = attack("--attack", name, "--target", "Blue", "--steps", 60)
    assert (results["summary"]["fooled"], results["summary"]["skipped"]) == (4, 2)
    for record in results["images"]:
        if record["class_name"] != "blue":
            assert pixels(Path("out", record["png"])).sum((0, 1)).argmax() == 2


def test_options_reach_the_attack_one_batch_at_a_time(attack, monkeypatch):
    calls, search = [], attacks.random_search

    def recording(model, images, labels, p, **given):
        seed = given["generator"].initial_seed()
        calls.append((len(images), p, given["gamma"], given["queries"], given["init"], seed))
        return search(model, images, labels, p, **given)

    monkeypatch.setattr(attacks, "random_search", recording)
    options = "--attack random_search --p 0.8 --gamma 0.5 --queries 2 --init paper --seed 7"
    attack(*options.split(), "--limit", 5, "--batch-size", 3)
    assert calls == [(size, 0.8, 0.5, 2, "paper", 7) for size in (3, 2)]


def test_odd_names_stay_text_and_a_corrupt_image_is_named(toy, capsys):
    Path("classes.txt").write_text("=1+1\n$\\猫$\n../..\n", encoding="utf-8")
    for old, new in {"red": "=1+1", "green": "1", "blue": "2"}.items():
        Path("data", old).rename(Path("data", new))
    shutil.copy("data/1/1.png", 'data/1/é, "x"\n.PNG')
    Path("data/2/broken.png").write_text("not an image")
    assert main([*toy, "--out", "out", "--steps", "5"]) == 0

    assert "Skipped '2/broken.png': not an image" in capsys.readouterr().err
    with open("out/results.csv", encoding="utf-8-sig", newline="") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert len(rows) == 8
    assert rows["'=1+1/0.png"]["class_name"] == "'=1+1"
    assert rows['1/é, "x"\n.PNG']["success"] == "True"
    assert rows["2/broken.png"]["success"] == ""
    assert len(list(Path("out/adversarial").glob("*/*.png"))) == 7


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--p -1", "--p"),
        ("--gamma nan", "--gamma"),
        ("--steps 1.5", "--steps"),
        ("--limit 0", "--limit"),
        ("--init warm", "--init"),
        ("--size 99999", "--size"),
        ("--size 5", "fails on images of shape (3, 5, 5)"),
        ("--attack min_cost --gamma 1", "leave out --gamma"),
        ("--data nowhere", "nowhere is not a folder"),
        ("--data data/red", "no images in class folders"),
        ("--target pink", "--target 'pink'"),
        ("--device warp", "--device warp"),
        ("--mean 0.5 0.5", "--mean"),
        ("--classes toy_model.py", "the model has 3 outputs"),
        ("--model toy_model", "module:factory"),
        ("--model toy_model:absent", "absent"),
        ("--model builtins:dict", "must give a torch.nn.Module"),
        ("--model classes.txt", "torch.export.save"),
        ("--weights classes.txt", "not a file of tensors"),
        ("--out classes.txt", "is a file"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(attack, capsys, options, named):
    attack(*options.split(), status=2)
    error = capsys.readouterr().err
    assert error.count("\n") == 1
    assert named in error
    assert not os.path.exists("out")


@pytest.mark.parametrize(
    ("flag", "shown"), [("--version", __version__), ("--help", "lpball-attack photo.jpg --model")]
)
def test_version_and_help(capsys, flag, shown):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize("name", ["pgd", "random_search", "ensemble"])
def test_several_budgets_of_whole_pixels(attack, name):
    """One pixel of the toy's images makes up for any lead, and none changes nothing."""
    results = attack("--attack", name, "--pixels", "--p", 0, "--gamma", 2, 0, 1, "--queries", 30)
    rows = results["summary"]["budgets"]
    assert [(row["gamma"], row["resisted"]) for row in rows] == [(0, 1), (1, 0), (2, 0)]
    assert {record["changed_pixels"] for record in results["images"]} == {1}
    assert max(record["changed"] for record in results["images"]) > 1
