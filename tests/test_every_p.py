"""From p = 0 to infinity, and groups, against closed forms and general-purpose solvers."""

import itertools
import math

import numpy as np
import pytest
import torch
from reference import cost, exhaustive, objective
from scipy.optimize import brentq, minimize

from torch_lpball import lp_cost, project, project_weighted_l1, prox, solve


def doubles(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def test_p_zero_keeps_the_largest_entries_and_the_first_of_equals(each_backend):
    y = torch.tensor([1.0, -3.0, 2.0, -2.0, 2.0])
    assert project(y, 0, 3).tolist() == [0, -3, 2, -2, 0]
    assert project(y, 0, 2.9).tolist() == project(y, 0, max_norm=2).tolist() == [0, -3, 2, 0, 0]
    assert project(y, 0, 0.5).tolist() == [0] * 5


@pytest.mark.parametrize("weighted", [False, True])
def test_p_zero_in_a_box_against_every_support(weighted, each_backend):
    y, image = doubles(40, 7), torch.rand(40, 7).double()
    weight = 0.5 + torch.rand(7).double() if weighted else None
    masks = torch.tensor(list(itertools.product([0.0, 1.0], repeat=7))).double()
    masks = masks[cost(masks, 0, weight if weighted else 1) <= 3]
    least = objective(y.clamp(-image, 1 - image) * masks[:, None], y).amin(0)
    solution = solve(y, 0, 3, weight=weight, lower=-image, upper=1 - image)
    above = objective(solution.x, y) - least
    assert (above >= -1e-12).all()
    assert (above <= solution.gap + 1e-12).all()
    assert (above < 1e-12).double().mean() >= (0.6 if weighted else 1)


@pytest.mark.parametrize("boxed", [False, True])
def test_weighted_l1_against_a_scalar_root(boxed, each_backend):
    y, weight, cap = doubles(20, 30), torch.rand(20, 30).double() ** 3, 0.8 if boxed else math.inf
    x = project(y, 1, 1.5, weight=weight, lower=-cap, upper=cap)
    if not boxed:
        x = project_weighted_l1(y.T, weight.T, 1.5, dim=0).T
    for row, w, found in zip(y, weight, x, strict=True):

        def shrunk(multiplier, row=row, w=w):
            return row.sign() * (row.abs() - multiplier * w).clamp(0, cap)

        root = brentq(
            lambda m, w=w: float(cost(shrunk(m), 1, w)) - 1.5, 0, 1e9, xtol=1e-15, maxiter=999
        )
        torch.testing.assert_close(found, shrunk(root), rtol=0, atol=1e-12)


def test_p_two_rescales_and_p_infinity_clamps():
    y = 3 * doubles(5, 9)
    torch.testing.assert_close(project(y, 2, max_norm=2), 2 * y / y.norm(dim=1, keepdim=True))
    assert torch.equal(project(y, math.inf, max_norm=1.5, upper=1), y.clamp(-1.5, 1))
    weight = torch.arange(9.0)
    expected = torch.cat([y[:, :1], y[:, 1:].clamp(-1, 1)], 1)
    assert torch.equal(project(y, math.inf, max_norm=1, weight=weight), expected)


@pytest.mark.parametrize("p", [1.3, 2, 3, 10])
def test_smooth_balls_against_scipy(p):
    y, weight = 2 * doubles(6), 0.5 + torch.rand(6).double()
    peer = minimize(
        lambda x: ((x - y.numpy()) ** 2).sum() / 2,
        [0.1] * 6,
        bounds=[(-0.7, 0.9)] * 6,
        constraints={"type": "ineq", "fun": lambda x: 0.4 - (weight.numpy() * abs(x) ** p).sum()},
        tol=1e-13,
    )
    x = project(y, p, 0.4, weight=weight, lower=-0.7, upper=0.9)
    assert x.tolist() == pytest.approx(peer.x, abs=1e-5)


@pytest.mark.parametrize("p", [1e-3, 0.999])
def test_extreme_nonconvex_p_against_exhaustive_search(p, each_backend):
    for y in doubles(6, 7):
        gamma = 0.55 * float(cost(y, p))
        assert objective(project(y, p, gamma), y) == pytest.approx(
            exhaustive(y, p, gamma), rel=1e-9
        )


@pytest.mark.parametrize("step", [-1e-3, 1e-3, -1e-9, 1e-9])
def test_the_projection_is_continuous_at_p_one(step, each_backend):
    y = doubles(10, 40)
    x = project(y, 1 + step, 5.0)
    torch.testing.assert_close(x, project(y, 1, 5.0), rtol=0, atol=max(20 * abs(step), 1e-6))
    assert (cost(x, 1 + step) <= 5 * (1 + 1e-12)).all()


def test_a_large_p_nears_the_clamp_although_its_gamma_would_overflow():
    y = 100 * doubles(4, 9)
    x = project(y, 2000, max_norm=30)
    torch.testing.assert_close(x, y.clamp(-30, 30), rtol=5e-3, atol=0)
    assert (cost(x / 30, 2000) <= 1 + 1e-12).all()


def test_one_p_for_each_row_sweeps_all_kinds(each_backend):
    p = torch.tensor([0, 0.3, 1, 0.8, 2, 1.5, math.inf], dtype=torch.float64)
    y = 4 * doubles(7, 12)
    expected = [project(row, q, max_norm=2) for row, q in zip(y, p.tolist(), strict=True)]
    torch.testing.assert_close(project(y, p, max_norm=2), torch.stack(expected))


def test_lp_cost_against_the_norms_of_torch():
    x, p = doubles(5, 6) * (torch.rand(5, 6) < 0.7), torch.tensor([0, 0.5, 1, 3, math.inf])
    norms = [torch.linalg.vector_norm(row, q) for row, q in zip(x, p.tolist(), strict=True)]
    expected = torch.stack(norms) ** torch.tensor([1, 0.5, 1, 3, 1])
    torch.testing.assert_close(lp_cost(x, p), expected)
    torch.testing.assert_close(lp_cost(x[4], math.inf), expected[4])
    torch.testing.assert_close(lp_cost(x, 0.5, dim=None, weight=2), 2 * x.abs().sqrt().sum())


@pytest.mark.parametrize("p", [0, 1e-3, 0.5, 0.999, 1, 1.001, 2, 7])
def test_prox_beats_every_point_of_a_grid(p):
    y, lam = torch.linspace(-4, 4, 41).double(), 0.7
    grid = torch.linspace(0, 1, 20001).double()[:, None] * y

    def value(x):
        return (x - y) ** 2 / 2 + lam * cost(x[..., None], p)

    x = prox(y, p, lam)
    assert (value(x) <= value(grid).amin(0) + 1e-13).all()
    torch.testing.assert_close(prox(y, torch.full_like(y, p), torch.tensor(lam).double()), x)
    assert torch.equal(prox(y, p, 0), y)


@pytest.mark.parametrize("p", [0, 0.5, 1, 3])
def test_groups_are_scaled_to_their_projected_norms(p):
    y, weight = doubles(4, 3, 5, 5), 0.5 + torch.rand(5, 5).double()
    norms = y.norm(dim=1, keepdim=True)
    expected = y / norms * project(norms, p, 4.0, dim=(1, 2, 3), weight=weight)
    x = project(y, p, 4.0, dim=(1, 2, 3), group_dim=1, weight=weight)
    torch.testing.assert_close(x, expected)


def test_groups_beat_random_points_of_their_ball():
    y, rivals = doubles(2, 2), doubles(100_000, 2, 2)
    rivals = rivals / cost(rivals.norm(dim=-1), 0.5)[:, None, None] ** 2
    x = project(y, 0.5, 1.0, dim=None, group_dim=-1)
    assert objective(x.flatten(), y.flatten()) <= objective(rivals.flatten(1), y.flatten()).min()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_groups_keep_the_promises(dtype):
    y, options = torch.randn(50, 20, 3).to(dtype), {"dim": (1, 2), "group_dim": 2}
    x = project(y, 0.5, 5.0, **options)
    assert (cost(x.double().norm(dim=2), 0.5) <= 5 * (1 + 1e-12)).all()
    assert torch.equal(project(x, 0.5, 5.0, **options), x)
    assert torch.equal((x == 0).all(2), (x == 0).any(2))


@pytest.mark.parametrize("p", [50, 1e3, 1e6])
@pytest.mark.parametrize("size", [3, 200])
def test_groups_stay_in_the_ball_where_a_large_p_magnifies_rounding(p, size):
    y, options = doubles(30, 4, size), {"dim": (1, 2), "group_dim": 2}
    x = project(y, p, 1.0, **options)
    spent = (np.square(x.numpy().astype(np.longdouble)).sum(2) ** (p / 2)).sum(1)
    assert (spent <= 1 + 1e-12).all()
    assert (cost(x.norm(dim=2), p) <= 1 + 1e-12).all()
    assert (spent > 1 - 1e-7).all()
    assert torch.equal(project(x, p, 1.0, **options), x)


def test_groups_from_the_papers_start_with_a_generator():
    y, generator = doubles(2, 3, 9), torch.Generator().manual_seed(1)
    found = solve(y, 0.5, 1, dim=(1, 2), group_dim=1, init="paper", generator=generator)
    norms = solve(y.norm(dim=1), 0.5, 1, init="paper", generator=generator.manual_seed(1))
    torch.testing.assert_close(found.x.norm(dim=1), norms.x)


def test_infinite_p_bounds_each_group_in_its_box():
    y = torch.tensor([[3.0, 4.0], [0.3, -0.1], [9.0, 0.1]], dtype=torch.float64)
    x = project(
        y, math.inf, max_norm=1, dim=None, group_dim=1, upper=torch.tensor([0.28, 5]).double()
    )
    expected = [[0.28, 0.96], [0.28, -0.1], [0.28, 0.1]]
    torch.testing.assert_close(x, torch.tensor(expected).double())
