from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.stats import binomtest

from torch_lpball.command.odds import chance_of_at_least, interval


@pytest.mark.parametrize(("hits", "trials"), [(0, 1), (8, 20), (20, 20), (3, 100)])
def test_the_statistics_are_scipys(hits, trials):
    test = binomtest(hits, trials, 0.1, alternative="greater")
    assert chance_of_at_least(hits, trials, 0.1) == pytest.approx(test.pvalue)
    wilson = binomtest(hits, trials).proportion_ci(method="wilson")
    assert interval(hits, trials) == pytest.approx(list(wilson))


def test_each_budget_gets_the_toy_models_known_accuracy(attack, capsys):
    # Image n leads by 16 * (1 + n) / 255, and a budget moves one value by its square.
    summary = attack("--gamma", 0.7, 0.1, 0.4, 0.53)["summary"]
    assert [row["gamma"] for row in summary["budgets"]] == [0.1, 0.4, 0.53, 0.7]
    assert [row["resisted"] for row in summary["budgets"]] == [1, 4 / 6, 2 / 6, 0]
    assert summary["accuracy_under_attack"] == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "0.4 66.7% (95% interval 30.0 to 90.3%) 2 of 6" in printed


def test_a_success_counts_at_every_larger_budget_though_the_attack_be_weak(attack):
    options = ["--attack", "random_search", "--queries", 2, "--gamma"]
    together = attack(*options, 0.4, 0.5, 0.6)["summary"]["budgets"]
    assert together[0]["resisted"] >= together[1]["resisted"] >= together[2]["resisted"]
    for row in together:
        alone = attack(*options, row["gamma"], out=f"alone{row['gamma']}")["summary"]
        assert row["resisted"] <= alone["accuracy_under_attack"]


def test_changed_pixels_are_those_of_the_saved_files(attack):
    for record in attack("--p", 2, "--gamma", 0.05)["images"]:
        saved, original = Path("out", record["png"]), Path("data", record["name"])
        differs = np.asarray(Image.open(saved)) != np.asarray(Image.open(original))
        assert record["changed"] == differs.sum() > record["changed_pixels"] == differs.any(2).sum()
