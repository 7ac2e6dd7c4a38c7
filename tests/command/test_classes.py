import pytest

from torch_lpball.cifar import CLASSES
from torch_lpball.command.data.class_names import class_indices, read_class_names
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
