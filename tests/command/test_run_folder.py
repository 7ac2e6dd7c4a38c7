import shutil
import signal
from pathlib import Path

import pytest
import torch
from filelock import FileLock

from torch_lpball import attacks
from torch_lpball.command.results.records import FORMAT_VERSION, Record, Settings
from torch_lpball.command.results.run_folder import RunFolder


def contents(folder):
    files = Path(folder).rglob("[!.]*")
    return {file.relative_to(folder): file.read_bytes() for file in files if file.is_file()}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_resumes_to_the_same_files(attack, monkeypatch, capsys, stop):
    attack(out="whole")
    batches, pgd = [], attacks.pgd

    def stopping(model, images, *arguments, **options):
        batches.append(len(images))
        if len(batches) == 2:
            signal.raise_signal(stop)
        return pgd(model, images, *arguments, **options)

    monkeypatch.setattr(attacks, "pgd", stopping)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # Ignored under nohup.
    assert len(attack("--batch-size", 2, status=130)["images"]) == 2
    signal.signal(signal.SIGINT, previous)
    assert "repeat the command with --out out" in capsys.readouterr().err
    with open("out/journal.jsonl", "a") as journal:
        journal.write('{"index": 2, "na')
    attack()
    assert batches == [2, 2, 4]
    assert contents("out") == contents("whole")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--gamma 3", "gamma (was 4.0, now 3.0)"),
        ("--attack random_search", "attack"),
        ("--seed 1", "seed"),
        ("--limit 2", "files (was 6, now 2)"),
        ("--weights other.pt", "the model or its weights"),
        ("--data edited", "the images"),
    ],
)
def test_other_settings_are_refused(attack, capsys, options, named):
    attack()
    before = contents("out")
    torch.save({"2.weight": torch.ones(3, 48)}, "other.pt")
    shutil.copytree("data", "edited")
    shutil.copy("data/red/0.png", "edited/red/3.png")
    attack(*options.split(), status=2)
    assert named in capsys.readouterr().err.splitlines()[-1]
    assert contents("out") == before


def test_moved_data_resumes(attack):
    first = attack()
    Path("data").rename("moved")
    assert attack("--data", "moved")["images"] == first["images"]


@pytest.mark.parametrize("name", ["results.csv", "run.json", "adversarial"])
def test_unrelated_files_are_never_overwritten(attack, name):
    Path("out").mkdir()
    Path("out", name).write_text("[1]")
    attack(status=2)
    assert [(file.name, file.read_text()) for file in Path("out").iterdir()] == [(name, "[1]")]


def test_a_folder_in_use_is_refused(attack, capsys):
    attack()
    with FileLock("out/.lpball-attack.lock"):
        attack(status=2)
    assert "another run" in capsys.readouterr().err


def test_a_damaged_journal_is_named(attack, capsys):
    attack()
    journal = Path("out/journal.jsonl")
    journal.write_text(journal.read_text().replace('"index": 2', '"index": 5'))
    attack(status=2)
    assert "line 3 of" in capsys.readouterr().err


def test_version_1_opens_and_a_later_one_is_refused(tmp_path):
    stored = """{"version": 1, "settings": {"attack": "pgd", "p": 0.5, "gamma": 4.0, "steps": 100,
        "init": "dual", "target": null, "seed": 0, "model": null, "weights": null,
        "model_digest": "m", "mean": [0.0], "std": [1.0], "data": null, "data_digest": "d",
        "files": 2, "shape": [1, 4, 4], "classes": ["a", "b"]}}"""
    (tmp_path / "run.json").write_text(stored)
    (tmp_path / "journal.jsonl").write_text(
        '{"index": 0, "name": "a/x.png", "label": 0, "class_name": "a", "clean_prediction": 0, '
        '"adversarial_prediction": 1, "success": true, "cost": 1.5, "changed": 2, "queries": 7, '
        '"png": "y.png", "skipped": null}\n'
    )
    attack = ("pgd", 0.5, 4, 100, "dual", None, 0)
    settings = Settings(*attack, None, None, "m", [0], [1], None, "d", 2, [1, 4, 4], ["a", "b"])
    folder = RunFolder(tmp_path)
    with folder.opened(settings) as done:
        assert done == 1
        assert list(folder.records()) == [
            Record(0, "a/x.png", 0, "a", 0, 1, True, 1.5, 2, 7, "y.png")
        ]
    (tmp_path / "run.json").write_text(
        stored.replace('"version": 1', f'"version": {FORMAT_VERSION + 1}')
    )
    with pytest.raises(ValueError, match="upgrade torch_lpball"), folder.opened(settings):
        pass
