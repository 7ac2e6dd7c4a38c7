"""With weights or a box: the default is a local minimum with a true gap, and `exact` is global."""

import math

import pytest
import torch
from reference import cost, excess, image_rows, nearest_point, objective, wild_rows

from torch_lpball import LpBall, project, solve
from torch_lpball.cpu.bridge import search
from torch_lpball.solvers import branching


def doubles(*rows):
    return [torch.tensor(row, dtype=torch.float64) for row in rows]


def above(x, best, y):
    """The objective of `x` less that of `best`, without the rounding of either."""
    return ((best - x) * ((y - x) + (y - best))).sum(-1) / 2


@pytest.fixture(scope="module")
def wild():
    """Rows whose numbers span many decades, and their nearest points by exhaustive search."""
    rows = wild_rows(150, seed=5, n=6)
    y, p, gamma, weight, lower, upper = rows
    best = torch.stack([nearest_point(*row) for row in zip(*rows, strict=True)])
    return y, p, gamma, {"weight": weight, "lower": lower, "upper": upper}, best


def assert_feasible(x, p, gamma, weight, lower, upper):
    assert (cost(x, p[:, None], weight) <= gamma * (1 + 1e-12)).all()
    assert torch.equal(x, x.clamp(lower, upper))


def test_exact_equals_exhaustive_search(wild, each_backend):
    y, p, gamma, options, best = wild
    found = solve(y, p, gamma, exact=True, **options)
    assert_feasible(found.x, p, gamma, **options)
    assert found.converged.all()
    assert excess(found.x, best, y).abs().max() <= 1e-9
    assert torch.equal(LpBall(p, gamma, exact=True, **options)(y), found.x)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_the_gap_is_never_less_than_the_excess(wild, each_backend, dtype):
    y, p, gamma, options, best = wild
    y = y.to(dtype)
    if dtype != torch.float64:
        best = project(y.double(), p, gamma, exact=True, **options)
    found = solve(y, p, gamma, **options)
    assert_feasible(found.x.double(), p, gamma, **options)
    assert (found.gap >= above(found.x.double(), best, y.double())).all()


def test_the_default_is_no_worse_than_projecting_and_clipping(wild, each_backend):
    y, p, gamma, options, _ = wild
    clipped = project(y, p, gamma, weight=options["weight"])
    clipped = clipped.clamp(options["lower"], options["upper"])
    assert excess(project(y, p, gamma, **options), clipped, y).max() <= 1e-9


def test_no_move_of_budget_improves_a_converged_point(wild, each_backend):
    rows = wild[1] > 0
    y, p, gamma = (field[rows] for field in wild[:3])
    options = {name: field[rows] for name, field in wild[3].items()}
    found = solve(y, p, gamma, **options)
    assert found.converged.all()

    weight, reach = options["weight"], y.clamp(options["lower"], options["upper"]).abs()
    z, a, p = found.x.abs(), y.abs(), p[:, None]
    spent = weight * z**p

    def gain(change):
        moved = ((spent + change) / weight).clamp(min=0).pow(1 / p).minimum(reach)
        allowed = (weight > 0) & (spent + change >= 0)
        return ((moved - z) * (a - (moved + z) / 2)).where(allowed, -math.inf)

    step = 1e-5 * spent.where(spent > 0, math.inf).amin(1, keepdim=True).nan_to_num(0, 0)
    moves = gain(step)[:, :, None] + gain(-step)[:, None, :]
    moves.diagonal(dim1=1, dim2=2).fill_(-math.inf)
    assert (moves.amax((1, 2)) <= 1e-13 * (a * z).sum(1)).all()


def test_the_budget_goes_to_a_large_entry_with_a_low_cap(each_backend):
    y, upper = doubles([100, 1, 1, 1, 1, 1], [0.001, 1, 1, 1, 1, 1])
    assert project(y, 0.2, 0.25, upper=upper).tolist() == pytest.approx([0.25**5, 0, 0, 0, 0, 0])


def test_a_saddle_is_left(each_backend):
    y, weight = doubles([0.2, 0.9, 0.1], [2.9, 0.9, 0.9])
    found = solve(y, 0.2, 2.2, weight=weight)
    assert found.converged
    assert found.x.tolist() == pytest.approx([0.00118, 0.8997, 0.0982], abs=5e-5)


@pytest.mark.parametrize("init", ["dual", "paper"])
def test_the_gap_of_a_row_that_is_barely_outside(each_backend, init):
    y, upper = doubles([1, 100], [0.001, 0.1])
    gamma = (1 - 4e-8) * cost(upper, 0.1)
    found = solve(y, 0.1, gamma, upper=upper, init=init)
    best = nearest_point(y, 0.1, gamma, y**0, -upper, upper)
    assert found.gap >= above(found.x, best, y)


def test_a_weighted_count_finds_the_one_entry_that_matters(each_backend):
    y, weight = doubles([1, 9], [1, 100])
    assert project(y, 0, 100, weight=weight).tolist() == [0, 9]


def test_a_long_weighted_count_matches_dynamic_programming(each_backend):
    y, weight, gamma = torch.randn(2000, dtype=torch.float64), torch.randint(1, 9, (2000,)), 301
    best = torch.zeros(gamma + 1, dtype=torch.float64)
    for value, price in zip(y.tolist(), weight.tolist(), strict=True):
        best[price:] = best[price:].maximum(best[:-price] + value**2)
    assert project(y, 0, gamma, weight=weight).square().sum() >= 0.998 * best[-1]
    assert project(y, 0, gamma, weight=weight, exact=True).square().sum() == pytest.approx(best[-1])


@pytest.mark.parametrize("options", [{}, {"upper": 9.0}, {"weight": 1.0}])
def test_of_equal_entries_the_first_are_kept(each_backend, options):
    y = torch.full((20,), 5.0, dtype=torch.float64)
    alone = project(y, 0.27, 4, **options)
    assert alone[0] > 0 and alone[-1] == 0 and (alone.diff() <= 0).all()
    batch = torch.stack([torch.randn_like(y), y, 100 * torch.randn_like(y)])
    torch.testing.assert_close(project(batch, 0.27, 4, **options)[1], alone)


def test_groups_stay_in_the_ball_at_the_largest_p(each_backend):
    x = project(torch.randn(50, 8, 3, dtype=torch.float64), 1e6, 1, dim=(1, 2), group_dim=2)
    squares = x.numpy().astype("longdouble") ** 2
    assert 0.999 < (squares.sum(2) ** 5e5).sum(1).max() <= 1 + 1e-12


@pytest.mark.parametrize("p", [0.8, 1, 2])
def test_huge_weights_leave_what_gamma_buys(each_backend, p):
    y, weight = doubles([3, 2], [1e200, 1e200])
    x = project(y, p, 1, weight=weight)
    expected = y / y.norm() if p == 2 else torch.tensor([1.0, 0.0], dtype=y.dtype)
    torch.testing.assert_close(x / 1e-200 ** (1 / p), expected)


@pytest.mark.parametrize("noise", [0.16, 0.4, 1])
def test_rows_of_an_attack_are_closed_and_the_default_is_near(noise):
    y, lower, upper = (part.double() for part in image_rows(40, noise, seed=3))
    best = solve(y, 0.5, 4, lower=lower, upper=upper, exact=True)
    assert best.converged.all()
    lost = above(project(y, 0.5, 4, lower=lower, upper=upper), best.x, y)
    decrease = objective(0 * y, y) - objective(best.x, y)
    assert lost.min() >= -1e-9
    assert (lost <= 1e-9 * decrease).double().mean() >= 0.9
    assert (lost / decrease).mean() <= 1e-3


def test_a_row_at_the_limit_has_a_true_gap_and_one_warning(each_backend, monkeypatch):
    weight = 1 + torch.rand(3, 16, dtype=torch.float64)
    y = (weight + 0.1).sqrt()  # Gains that follow the prices make a knapsack hard.
    best = project(y, 0, 11, weight=weight, exact=True)
    for name in ("EXACT_WORK", "DEFAULT_WORK"):
        monkeypatch.setattr(search, name, 1)
    monkeypatch.setattr(branching, "WORK_LIMIT", 1)
    with pytest.warns(RuntimeWarning, match="limit on the work") as caught:
        found = solve(y, 0, 11, weight=weight, exact=True)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not found.converged.all()
    assert (found.gap >= above(found.x, best, y)).all()
    assert (cost(found.x, 0, weight) <= 11).all()


def test_exact_has_derivatives_and_works_under_the_transforms():
    y, weight, upper = (0.5 + torch.rand(3, 4, 6, dtype=torch.float64)).unbind()

    class Nearest(torch.nn.Module):
        def forward(self, y, weight, upper):
            return project(y, 0.5, 2.5, weight=weight, upper=upper, exact=True)

    nearest, inputs = Nearest(), (y, weight, upper)
    expected = nearest(*inputs)
    assert torch.equal(torch.vmap(nearest)(*inputs), expected)
    compiled = torch.compile(nearest, fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(*inputs), expected)
    assert torch.equal(torch.export.export(nearest, inputs).module()(*inputs), expected)
    assert torch.autograd.gradcheck(nearest, [part.clone().requires_grad_() for part in inputs])
