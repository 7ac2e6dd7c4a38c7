"""Warnings before the attack, where its figures would mean nothing."""

from pathlib import Path

import pytest

from torch_lpball import attacks

MODELS = """
from torch import nn

def untrained():
    return nn.Sequential(nn.Flatten(), nn.Linear(48, 3))

def redrawn_and_then_set():
    model = untrained()
    nn.init.ones_(model[1].weight), nn.init.zeros_(model[1].bias)
    return model

def in_batches():
    return nn.Sequential(nn.BatchNorm2d(3, track_running_stats=False), redrawn_and_then_set())
"""


def test_a_sound_model_gets_no_warning(toy, prepared):
    assert prepared(*toy)[1].warnings == []


def test_accuracy_at_chance_is_told_before_the_attack(attack, monkeypatch, capsys):
    before, pgd = [], attacks.pgd

    def listening(*arguments, **options):
        before.append(capsys.readouterr().err)
        return pgd(*arguments, **options)

    monkeypatch.setattr(attacks, "pgd", listening)
    results = attack("--mean", 0, 0.5, 0.5)
    assert "right on 2 of the first 6 images, where chance would give 33.3%" in before[0]
    assert "--mean" in results["warnings"][0]
    assert "in doubt" in capsys.readouterr().out


def test_a_mean_for_bytes_is_converted_in_the_warning(toy, prepared):
    _, notes = prepared(*toy, "--mean", 123.7, 116.3, 103.5, "--std", 58.4)
    assert "you probably mean --mean 0.4851 0.4561 0.4059 --std 0.229" in notes.warnings[0]


@pytest.mark.parametrize(
    ("factory", "named"),
    [
        ("untrained", "leaves weights random (1.weight, 1.bias)"),
        ("in_batches", "depends on the rest of its batch"),
        ("redrawn_and_then_set", None),
    ],
)
def test_a_model_is_doubted_even_without_labels(prepared, factory, named):
    Path("models.py").write_text(MODELS)
    _, notes = prepared("data/red/0.png", "--model", f"models.py:{factory}")
    assert [named in warning for warning in notes.warnings] == ([True] if named else [])
