"""Images without labels, with labels in a table, and in an .npz file."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

MODEL = ["--model", "toy_model:build", "--classes", "classes.txt"]
COLOURS = ["red", "green", "blue"]


@pytest.fixture
def flat(toy):
    Path("flat").mkdir()
    for file in Path("data").glob("*/*.png"):
        shutil.copy(file, "flat")


def labels(experiment):
    return {sample.name: experiment.label(row) for row, sample in enumerate(experiment.samples)}


@pytest.mark.parametrize(
    ("images", "predictions"),
    [
        ("flat/1.png", [1]),
        ("--gamma 4 flat/2.png flat/0.png", [2, 0]),
        ("flat/1.png --p 0.5 data/blue", [1, 2, 2]),
        ("data/red", [0, 0]),
        ("--data flat", [0, 1, 2, 0, 1, 2]),
        ("--data data --no-labels", [2, 2, 1, 1, 0, 0]),
    ],
)
def test_without_labels_the_prediction_is_attacked(flat, command, capsys, images, predictions):
    results = command(*MODEL, "--steps", 5, *images.split())
    assert [record["label"] for record in results["images"]] == predictions
    assert results["summary"]["fooled"] == len(predictions)
    assert results["summary"]["clean_accuracy"] is None
    printed = capsys.readouterr().out
    assert "the model's own prediction" in printed
    assert f".png: {COLOURS[predictions[0]]} -> " in printed
    assert "ccuracy" not in printed


@pytest.mark.parametrize(("data", "out"), [("data", "data/results"), ("flat", "flat")])
def test_results_inside_the_data_are_not_read_back(flat, command, data, out):
    first = command(*MODEL, "--steps", 2, "--data", data, out=out)
    shutil.copy("flat/0.png", Path(out, "examples.png"))
    assert command(*MODEL, "--steps", 2, "--data", data, out=out) == first
    assert command(*MODEL, "--steps", 2, "--data", data)["summary"]["images"] == 6


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("file,label\n0.png,red\n1.png,green\n5.png,blue", "utf-8"),
        ("0.png,0\n1.png,1\n5.png,2", "utf-8-sig"),
        ("Größe 4;;\r\n\r\nKlasse;Datei\r\nRed;0.PNG\r\n;\r\ngreen ;1.png\r\nblue;5.png", "cp1252"),
        ("sep=\t\nlabel\tpath\n0.0\tflat\\0.png\n1.0\tC:\\flat\\1.png\n2.0\t./5.png", "utf-16"),
        ("0.png 0\n1.png  1\n5.png 2\n", "utf-8"),
        ("file,label,score\n,,(%)\n0.png,0.0e+00,2\n1.png,1.0e+00,1\n5.png,2.0e+00,0", "utf-8"),
        ("id,label\n0,0\n1,1\n5,2", "utf-8"),
        (',image,kind\n0,"0.png",red\n1,1.png,green\n2,5.png,blue', "utf-8"),
        ("name,note,class\n0.png,a,red\n1.png,,green\n5.png,b,blue\n0.png,,red", "utf-8"),
    ],
)
def test_tables_as_people_save_them(flat, prepared, text, encoding):
    Path("labels.csv").write_bytes(text.encode(encoding))
    experiment, notes = prepared(*MODEL, "--data", "flat", "--labels", "labels.csv")
    assert labels(experiment) == {"0.png": 0, "1.png": 1, "5.png": 2}
    assert "Left out, having no label: 2.png, 3.png, 4.png" in notes.facts


def test_a_stray_byte_does_not_change_the_encoding(attack, capsys):
    Path("labels.csv").write_bytes("Größe,Farbé\n0.png,red\n".encode() + b"3.png,\xe9")
    attack("--labels", "labels.csv", status=2)
    assert "line 3 of --labels labels.csv is not in UTF-8" in capsys.readouterr().err


def test_rows_without_an_image_or_a_label_are_named(flat, command):
    Path("flat/labels.csv").write_text("f,a,b\ngone.png,0,1\n0.png,1,0\n1.png,1,\nTotal,2,1")
    results = command(*MODEL, "--steps", 1, "--labels", "flat/labels.csv", "--label-column", "B")
    found = [(record["name"], record["label"], record["skipped"]) for record in results["images"]]
    assert found == [("gone.png", 1, "no such file"), ("0.png", 0, None)]
    assert results["warnings"][0].endswith("left out: 4, 5")


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("f,a,b\nred/0.png,0,1", "--label-column"),
        ("red/0.png,0\nred/0.png,1", "line 2"),
        ("0.png,0", "could be"),
        ("train/red/3.png,0", "names no image"),
        ("red/0.png,pink", "'pink' is not a class"),
        ('red/0.png,0\n"red/3.png,0\ngreen/1.png,1', "quotes"),
    ],
)
def test_a_table_in_doubt_is_refused(attack, capsys, text, named):
    shutil.copy("data/red/0.png", "data/blue")
    Path("labels.csv").write_text(text)
    attack("--labels", "labels.csv", status=2)
    assert named in capsys.readouterr().err


@pytest.mark.parametrize(
    "arrays",
    [
        lambda x, y: {"images": x, "labels": y},
        lambda x, y: {"arr_0": x.transpose(0, 3, 1, 2) / 255, "arr_1": np.eye(3)[y]},
        lambda x, y: {"x_train": 0 * x, "y_train": 0 * y, "x_test": 1.0 * x, "y_test": y[:, None]},
        lambda x, y: {"X": x.astype(int), "y": np.array(COLOURS)[y], "ids": y + 7},
    ],
)
def test_arrays_in_their_usual_layouts(flat, prepared, arrays):
    images = np.random.default_rng(0).integers(256, size=(3, 4, 4, 3), dtype=np.uint8)
    np.savez_compressed("set.npz", **arrays(images, np.array([2, 0, 1])))
    experiment, _ = prepared(*MODEL, "set.npz")
    assert list(labels(experiment).values()) == [2, 0, 1]
    read = torch.stack([experiment.read(row) for row in range(3)])
    assert np.array_equal(read.permute(0, 2, 3, 1), images)


@pytest.mark.parametrize(
    ("arrays", "named"),
    [
        ({"x": np.full((2, 4, 4, 3), -1.5)}, "runs from -1.5"),
        ({"x": np.full((2, 4, 4, 3), 2.5)}, "runs from 2.5"),
        ({"x": np.ones((2, 3, 4, 3))}, "must be the channels"),
        ({"x": np.ones((2, 4, 4, 3)), "y": np.arange(3)}, "a label for each of the 2"),
        ({"x": np.ones((2, 4, 4, 3)), "y": np.array([0, -1])}, "an index from 0"),
        ({"x": np.ones((2, 4, 4, 3)), "y": np.array([0, None])}, "plain arrays"),
        ({"a": np.ones((2, 4, 4, 3)), "b": np.ones((2, 4, 4, 3))}, "one array of images"),
    ],
)
def test_arrays_in_doubt_are_refused(attack, capsys, arrays, named):
    np.savez("set.npz", **arrays)
    attack("--data", "set.npz", status=2)
    assert named in capsys.readouterr().err


def test_input_past_a_limit_is_refused_unread(attack, capsys):
    header = {"descr": "|u1", "fortran_order": False, "shape": (10**6, 224, 224, 3)}
    with zipfile.ZipFile("huge.npz", "w") as archive, archive.open("x.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    attack("--data", "huge.npz", status=2)
    assert "limit of 2,000,000,000" in capsys.readouterr().err
    with open("huge.csv", "wb") as file:
        file.truncate(129_000_000)
    attack("--labels", "huge.csv", status=2)
    assert "at most 128 MB" in capsys.readouterr().err


def test_a_lone_file_that_is_no_image_gets_its_reason(command, capsys):
    Image.new("RGB", (4, 4)).save("scan.png", "PCX")
    command("scan.png", status=2)
    assert "scan.png: not an image" in capsys.readouterr().err
