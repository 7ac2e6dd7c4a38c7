from pathlib import Path

import pytest

from torch_lpball.cifar import CLASSES
from torch_lpball.command.data.class_lists import read_class_names
from torch_lpball.command.data.class_names import class_indices
from torch_lpball.command.data.mapping import infer_class_names


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_names_file_as_editors_save_it(tmp_path, encoding, newline):
    text = newline.join(["", "café ", "sea lion, eared", "", ""])
    (tmp_path / "names.txt").write_bytes(text.encode(encoding))
    assert read_class_names(tmp_path / "names.txt") == ["café", "sea lion, eared"]


@pytest.mark.parametrize("contents", ["café".encode("cp1252"), "cat".encode("utf-16-le")])
def test_an_unmarked_encoding_is_not_guessed(tmp_path, contents):
    (tmp_path / "names.txt").write_bytes(contents)
    with pytest.raises(ValueError, match="not in UTF-8"):
        read_class_names(tmp_path / "names.txt")


def test_names_match_exactly_then_loosely_then_as_an_index():
    classes = ["Crane", "crane", "café\xa0noir", "0"]
    found = class_indices(["crane", "CAFE\u0301 noir", "0", "01"], classes, "folder")
    assert list(found.values()) == [1, 2, 3, 1]
    with pytest.raises(ValueError, match=r"names the classes \[0, 1\]"):
        class_indices(["CRANE"], classes, "folder")
    with pytest.raises(ValueError, match="'4' is not a class"):
        class_indices(["4"], classes, "folder")


def test_order_is_inferred_only_where_it_is_certain():
    assert infer_class_names(["Ship", "cat"], 10) == list(CLASSES)
    assert infer_class_names(["10", "2"], 11)[10] == "10"
    assert infer_class_names(["pear", "apple"], 2) == ["apple", "pear"]
    with pytest.raises(ValueError, match="--classes"):
        infer_class_names(["pear", "apple"], 3)


@pytest.mark.parametrize(
    "text",
    [
        '["cat", "sea lion", "dog"]',
        '{"2": "dog", "0": "cat", "1": "sea lion"}',
        '{"dog": 2, "cat": 0, "sea lion": 1}',
        '{"model_type": "vit", "id2label": {"0": "cat", "1": "sea lion", "2": "dog"}}',
        '[{"id": 3, "name": "dog"}, {"id": 1, "name": "cat"}, {"id": 2, "name": "sea lion"}]',
        "{0: 'cat',\n 1: 'sea lion',\n 2: 'dog'}",
        "0 cat\n1 sea lion\n2 dog",
        "2: dog\n0: cat\n1: sea lion",
        '0.0,"cat",x\n1.0,"sea lion",y\n2.0,"dog",z',
        "1. cat\n2. sea lion\n3. dog",
        '2024 animals;\n\nindex;name\n0;cat\n;\n1;"sea lion"\n2;dog',
        "name\tindex\ndog\t2\ncat\t0\nsea lion\t1",
        "class\ncat\nsea lion\ndog",
        "Our animals\n\ncat\nsea lion\ndog",
        '"cat",\n"sea lion",\n"dog",',
        "cat, sea lion, dog",
    ],
)
def test_class_lists_in_their_usual_forms(tmp_path, text):
    (tmp_path / "names").write_text(text)
    assert read_class_names(tmp_path / "names", outputs=3) == ["cat", "sea lion", "dog"]


@pytest.mark.parametrize(
    "text",
    [
        "n01440764 tench, Tinca tinca\nn01443537 goldfish",
        "0 n01440764 tench, Tinca tinca\n1 n01443537 goldfish",
        '{"0": ["n01440764", "tench"], "1": ["n01443537", "goldfish"]}',
        '{"n01443537": "goldfish", "n01440764": "tench"}',
    ],
)
def test_a_class_with_a_synset_answers_to_both(tmp_path, text):
    (tmp_path / "names").write_text(text)
    classes = read_class_names(tmp_path / "names", outputs=2)
    found = class_indices(["n01443537", "Tench", "n01440764-fish"], classes, "folder")
    assert list(found.values()) == [1, 0, 0]


def test_numbers_that_belong_to_the_names_stay(tmp_path):
    (tmp_path / "names").write_text("30 mph\n50 mph")
    assert read_class_names(tmp_path / "names") == ["30 mph", "50 mph"]
    (tmp_path / "names").write_text("2 euro\n1 euro")
    assert read_class_names(tmp_path / "names", labels=["1 euro"]) == ["2 euro", "1 euro"]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("background\ncat\ndog\nbird", "has 4 names"),
        ("index,name\n0,cat\n1,dog", "has 2 names"),
        ('{"0": "cat", "1": "dog", "3": "bird"}', "none missing or repeated"),
        ('["cat",\n"dog",\n"bird"', "not valid JSON"),
    ],
)
def test_a_list_that_would_shift_the_classes_is_refused(tmp_path, text, named):
    path = tmp_path / ("names.json" if '"' in text else "names.txt")
    path.write_text(text)
    with pytest.raises(ValueError, match=named):
        read_class_names(path, outputs=3)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("grün", "cp1252"), ("зелёный", "cp1251"), ("みどり", "cp932"), ("grün", "utf-16-be")],
)
def test_the_folders_settle_the_encoding(toy, prepared, name, encoding):
    Path("data/green").rename(f"data/{name}")
    Path("classes.txt").write_bytes(f"red\n{name}\nblue".encode(encoding))
    experiment, notes = prepared(*toy)
    assert experiment.settings.classes == ["red", name, "blue"]
    assert f"Text: --classes classes.txt is read as {encoding}" in notes.facts


def test_a_guessed_encoding_is_announced_and_can_be_overruled(toy, prepared):
    Path("classes.txt").write_bytes("\n".join(["red", "зелёный", "blue"]).encode("cp1251"))
    assert "--encoding" in prepared(*toy, "--no-labels")[1].warnings[0]
    experiment, notes = prepared(*toy, "--no-labels", "--encoding", "cp1251")
    assert (experiment.settings.classes[1], notes.warnings) == ("зелёный", [])
