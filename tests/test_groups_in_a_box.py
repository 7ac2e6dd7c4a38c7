"""Groups in a box, against a brute force that shares no theory with the library."""

import pytest
import torch
from brute_force import best_decrease, best_nudge, decrease, general_rows, spending

from torch_lpball import project, solve

KINDS = {"p = 0": (0, 0), "p < 1": (0.05, 0.95), "p = 1": (1, 1), "p > 1": (1.1, 4)}


@pytest.fixture(scope="module", params=KINDS)
def rows(request):
    problem = general_rows(30, groups=4, entries=3, seed=2, p=KINDS[request.param])
    return problem, best_decrease(*problem)


def solved(y, p, gamma, weight, lower, upper, **options):
    ball = {"dim": (1, 2), "group_dim": 2, "weight": weight[..., None]}
    found = solve(y, p, gamma, lower=lower, upper=upper, **ball, **options)
    assert (spending(found.x, p, weight) <= gamma * (1 + 1e-12)).all()
    assert torch.equal(found.x, found.x.clamp(lower, upper))
    return found


def test_exact_is_no_farther_than_brute_force(rows, each_backend):
    problem, best = rows
    found = solved(*problem, exact=True)
    assert found.converged.all()
    assert (decrease(found.x, problem[0]) >= best * (1 - 1e-9)).all()


def test_the_default_has_a_true_gap_and_is_exact_where_convex(rows, each_backend):
    problem, best = rows
    found, p = solved(*problem), problem[1]
    reached = decrease(found.x, problem[0])
    assert (best - reached <= found.gap + 1e-12 * best).all()
    assert (reached >= best * (1 - 1e-9))[p >= 1].all()
    assert (reached >= 0.999 * best).double().mean() >= 0.8


def test_a_converged_point_is_a_local_minimum(each_backend):
    y, p, _, weight, lower, upper = problem = general_rows(60, groups=5, entries=3, seed=4)
    found = solved(*problem)
    assert found.converged.all()
    gains = best_nudge(found.x, y, p, weight, lower, upper, size=1e-7)
    assert (gains <= 1e-12 * decrease(found.x, y)).all()


def test_whole_pixels_are_those_that_gain_most(each_backend):
    y, image = torch.randn(5, 3, 8, 8), torch.rand(5, 3, 8, 8)
    clipped = y.clamp(-image, 1 - image)
    gains = (y.double().square() - (y.double() - clipped).square()).sum(1, keepdim=True)
    kept = gains >= gains.flatten(1).topk(6).values[:, -1].view(-1, 1, 1, 1)
    x = project(y, 0, 6, dim=(1, 2, 3), group_dim=1, lower=-image, upper=1 - image)
    assert torch.equal(x, clipped * kept)


@pytest.mark.parametrize("p", [0, 0.5, 1, 1.5])
def test_a_box_that_is_never_reached_changes_nothing(each_backend, p):
    y, ball = torch.randn(9, 30, 3, dtype=torch.float64), {"dim": (1, 2), "group_dim": 2}
    boxed = project(y, p, 7, lower=-99, upper=99, exact=True, **ball)
    torch.testing.assert_close(boxed, project(y, p, 7, **ball))


class Pixels(torch.nn.Module):
    def forward(self, y, p, gamma, weight, lower, upper):
        ball = {"dim": (-2, -1), "group_dim": -1, "weight": weight}
        return project(y, p, gamma, lower=lower, upper=upper, **ball)


def operands(p):
    y, lower, upper = torch.randn(3, 2, 5, 3, dtype=torch.float64)
    weight, both = 0.5 + torch.rand(2, 5, 1, dtype=y.dtype), torch.ones(2, dtype=y.dtype)
    return 2 * y, p * both, 2.5 * both, weight, -0.1 - lower.abs(), 0.1 + upper.abs()


@pytest.mark.parametrize("p", [0, 0.5, 1, 1.5])
def test_derivatives_match_finite_differences(p):
    inputs = [part.requires_grad_() for part in operands(p)]
    inputs[1].requires_grad_(p not in (0, 1))  # The method changes there.
    assert torch.autograd.gradcheck(Pixels(), inputs, check_forward_ad=True, fast_mode=True)


def test_under_the_transforms():
    inputs = operands(0.5)
    expected = Pixels()(*inputs)
    assert torch.equal(torch.vmap(Pixels())(*inputs), expected)
    compiled = torch.compile(Pixels(), fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(*inputs), expected)
    assert torch.equal(torch.export.export(Pixels(), inputs).module()(*inputs), expected)
