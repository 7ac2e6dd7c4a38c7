"""On the plain ball the result is the global minimiser; with weights or a box it is close."""

import math

import pytest
import torch
from reference import attack_rows, best_decrease, cost, exhaustive, hard_rows, objective, spending

from torch_lpball import project, solve


@pytest.fixture(scope="module")
def solved_rows():
    """Rows padded with zeros to one width, their p and gamma, and their least objectives."""
    cases = list(hard_rows(240))
    y = torch.stack([torch.nn.functional.pad(y, (0, 10 - len(y))) for y, _, _ in cases])
    p, gamma, least = torch.tensor([(*c[1:], exhaustive(*c)) for c in cases], dtype=y.dtype).T
    return y, p, gamma, least


def test_matches_exhaustive_search(solved_rows, each_backend):
    y, p, gamma, least = solved_rows
    torch.testing.assert_close(objective(project(y, p, gamma), y), least, rtol=1e-9, atol=0)


def test_the_cases_include_winners_on_the_lower_root(solved_rows):
    y, p, gamma, _ = solved_rows
    ratio = project(y, p, gamma) / y
    assert ((ratio > 0) & (ratio < ((1 - p) / (2 - p))[:, None])).any(1).sum() > 20


@pytest.mark.parametrize("p", [0.1, 0.5, 0.8])
def test_beats_every_point_of_a_grid_on_the_surface(p, each_backend):
    """Unlike the exhaustive search, this assumes nothing about the form of a minimiser."""
    y, steps = 1.5 * torch.rand(20, 3, dtype=torch.float64), torch.linspace(0, 1, 200).double()
    shares = torch.cartesian_prod(steps, steps)
    shares = torch.cat([shares, 1 - shares.sum(1, keepdim=True)], 1)
    surface = shares[shares[:, 2] >= 0] ** (1 / p)
    nearest_on_grid = objective(surface, y[:, None]).amin(1)
    assert (objective(project(y, p, 1.0), y) <= nearest_on_grid + 1e-12).all()


@pytest.mark.parametrize("p", [0.3, 0.95])
def test_matches_exhaustive_search_on_a_longer_row(p, each_backend):
    y = torch.randn(40, dtype=torch.float64)
    gamma = 0.6 * float(cost(y, p))
    assert objective(project(y, p, gamma), y) == pytest.approx(exhaustive(y, p, gamma), rel=1e-9)


@pytest.mark.parametrize("gamma", [2.4325, 2.433, 2.4338])
def test_three_local_minima_for_one_support(gamma, each_backend):
    y = torch.tensor([2.0, 1.0, 1.0], dtype=torch.float64)
    over = spending(y.numpy(), 0.52, torch.linspace(0, 1, 999).double().numpy()) > gamma
    assert over[0] + (~over[:-1] & over[1:]).sum() == 3
    least = exhaustive(y, 0.52, gamma)
    assert objective(project(y, 0.52, gamma), y) == pytest.approx(least, rel=1e-12)


def test_the_papers_example(each_backend):
    x = project(torch.tensor([0.5, 0.45], dtype=torch.float64), 0.5, 1.0)
    assert x.tolist() == pytest.approx([0.29715637, 0.20691535], abs=1e-8)


def test_the_plain_ball_needs_no_iteration_and_has_no_gap(solved_rows, each_backend):
    y, p, gamma, least = solved_rows
    solution = solve(y, p, gamma)
    assert solution.converged.all()
    assert not solution.iterations.any()
    assert (solution.gap <= 1e-7 * least).all()


def test_the_multiplier_makes_the_result_stationary(each_backend):
    y = 7 * torch.randn(30, 50, dtype=torch.float64)
    for p in (0.3, 0.9, 1.0, 1.5, 2.0):
        x, multiplier, *_ = solve(y, p, max_norm=(0.3 * cost(y, p)) ** (1 / p))
        pull = multiplier[:, None] * p * x.abs() ** p
        torch.testing.assert_close((y - x) * x, pull, rtol=1e-8, atol=1e-9)


def test_the_gap_of_the_papers_start_is_its_distance_from_the_optimum(solved_rows):
    y, p, gamma, least = (field[solved_rows[1] > 0.3][:40] for field in solved_rows)
    solution = solve(y, p, gamma, init="paper", tol=1e-5)
    above = objective(solution.x, y) - least
    assert (above > 1e-3 * least).any()
    torch.testing.assert_close(solution.gap, above, rtol=1e-5, atol=1e-7 * float(least.max()))


@pytest.fixture(scope="module", params=["box", "weights", "both"])
def knapsacks(request):
    y, p, gamma, weight, lower, upper = attack_rows(30)
    options = {} if request.param == "box" else {"weight": weight}
    options |= {} if request.param == "weights" else {"lower": lower, "upper": upper}
    infinite = torch.full_like(y, math.inf)
    full = {"weight": torch.ones_like(y), "lower": -infinite, "upper": infinite} | options
    rows = zip(y, p.tolist(), gamma.tolist(), *full.values(), strict=True)
    return y, p, gamma, options, torch.tensor([best_decrease(*row) for row in rows], dtype=y.dtype)


def test_weights_and_boxes_come_close_to_dynamic_programming(knapsacks, each_backend):
    y, p, gamma, options, best = knapsacks
    solution = solve(y, p, gamma, **options)
    decrease = objective(0 * y, y) - objective(solution.x, y)
    assert (decrease >= 0.999 * best).double().mean() >= 0.9
    assert solution.converged.all()
    assert (cost(solution.x, p[:, None], options.get("weight", 1)) <= gamma * (1 + 1e-12)).all()
    assert (solution.x == solution.x.clamp(options.get("lower", -9), options.get("upper", 9))).all()


@pytest.mark.parametrize("init", ["dual", "paper"])
def test_the_gap_is_a_valid_bound_with_weights_and_boxes(knapsacks, init):
    y, p, gamma, options, best = knapsacks
    solution = solve(y, p, gamma, init=init, tol=1e-5, **options)
    decrease = objective(0 * y, y) - objective(solution.x, y)
    assert (best - decrease <= solution.gap).all()
    assert init == "paper" or (solution.gap < 0.05 * best).double().mean() > 0.8


def test_the_gap_covers_rounding_to_a_narrow_dtype():
    y = torch.randn(20, 30).bfloat16()
    solution = solve(y, 0.5, 6.0)
    above = objective(solution.x, y) - objective(project(y.double(), 0.5, 6.0), y)
    assert (above > 0).all()
    assert (solution.gap >= above).all()


@pytest.mark.parametrize("p", [0, 0.5, 1, 2])
def test_a_zero_weight_frees_an_entry(p, each_backend):
    y = torch.tensor([5.0, -7.0, 4.0, 0.5], dtype=torch.float64)
    weight = torch.tensor([0.0, 0.0, 1.0, 1.0])
    expected = torch.cat([torch.tensor([5.0, -6.0]), project(y[2:], p, 1.0)])
    torch.testing.assert_close(project(y, p, 1.0, weight=weight, lower=-6), expected)
    assert project(y, p, 0.0, weight=weight).tolist() == [5, -7, 0, 0]


def test_an_entry_that_the_budget_cannot_afford_does_not_block_the_others(each_backend):
    y, weight = torch.tensor([[10.0] + [1] * 9, [2] + [0.1] * 9])
    assert project(y, 0.1, 1.0, weight=weight)[1:].tolist() == pytest.approx([1] * 9, abs=1e-5)


def test_a_box_is_not_a_clip_afterwards(each_backend):
    y, upper = torch.tensor([10.0, 1.0]), torch.tensor([0.0, 0.5])
    assert project(y, 0.5, 0.5, upper=upper).tolist() == [0, 0.25]


@pytest.mark.parametrize("p", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_entry_lives_on_the_rounding_of_the_others(p, dtype, each_backend):
    y = torch.ones(5, 8, dtype=dtype)
    x = project(y, p, torch.arange(1.0, 6.0))
    assert ((x == 0) | (x > 1e-6)).all()
