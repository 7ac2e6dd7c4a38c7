from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg

from torch_lpball.command.results import figures
from torch_lpball.command.results.figures import robustness_curve
from torch_lpball.command.results.records import Record, Settings
from torch_lpball.command.results.summary import summarise


def test_the_curve_counts_successes_at_their_cost_and_failures_never():
    outcomes = [(True, 0.0), (True, 3.0), (False, 1.0), (True, 2.0), (True, 2.0)]
    records = [Record(0, "", 0, "", success=success, cost=cost) for success, cost in outcomes]
    budgets, accuracy = robustness_curve([*records, Record(0, "", 0, "", skipped="corrupt")])
    assert budgets.tolist() == [0, 2, 3]
    assert accuracy.tolist() == pytest.approx([0.8, 0.4, 0.2])


@pytest.fixture
def drawn(monkeypatch):
    """The figures, kept instead of saved."""
    kept = []
    monkeypatch.setattr(figures, "_save", lambda figure, _: kept.append(figure))
    return kept


def settings(**changes):
    plain = Settings("pgd", 0, 5, 9, "dual", None, 0, *[None] * 7, 2, [3, 224, 224], ["a", "b"])
    return replace(plain, **changes)


def test_a_fixed_budget_attack_is_drawn_only_where_it_was_run(drawn):
    outcomes = [(True, 1.0), (True, 2.0), (True, 3.0), (False, 5.0)]
    records = [Record(0, "", 0, "a", 0, int(won), won, cost, 1) for won, cost in outcomes]
    run = settings(smaller_gammas=[2])
    figures.draw_curve(None, run, summarise(run, records), records)
    (axes,) = drawn[0].axes
    assert axes.lines[0].get_xydata().tolist() == [[0, 1], [2, 0.5], [5, 0.25]]
    assert {line.get_linestyle() for line in axes.lines} == {"None"}


def test_five_faint_pixels_of_a_large_image_can_be_found(drawn):
    original = torch.full((3, 224, 224), 128, dtype=torch.uint8)
    adversarial, places = original.clone(), [(9, 200), (60, 30), (111, 112), (170, 90), (223, 0)]
    for row, column in places:
        adversarial[1, row, column] += 1
    record = Record(0, "", 0, "a", 0, 1, True, 5.0, 5, changed_pixels=5)
    figures.draw_examples(None, settings(), [(record, original, adversarial)])
    canvas = FigureCanvasAgg(drawn[0])
    canvas.draw()
    picture = np.asarray(canvas.buffer_rgba()).astype(int)[::-1]
    is_red = picture[..., 0] - picture[..., 1] > 50
    for row, column in places:
        x, y = drawn[0].axes[1].transData.transform((column, row)).astype(int)
        assert is_red[y - 8 : y + 9, x - 8 : x + 9].sum() >= 10
