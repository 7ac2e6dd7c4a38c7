import pytest

from torch_lpball.command.results.figures import robustness_curve
from torch_lpball.command.results.records import Record


def test_the_curve_counts_successes_at_their_cost_and_failures_never():
    outcomes = [(True, 0.0), (True, 3.0), (False, 1.0), (True, 2.0), (True, 2.0)]
    records = [Record(0, "", 0, "", success=success, cost=cost) for success, cost in outcomes]
    budgets, accuracy = robustness_curve([*records, Record(0, "", 0, "", skipped="corrupt")])
    assert budgets.tolist() == [0, 2, 3]
    assert accuracy.tolist() == pytest.approx([0.8, 0.4, 0.2])
