"""Derivatives of every order and mode, against finite differences and closed forms."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import hessian, jacfwd, jacrev

from torch_lpball import LpBallProjection, lp_cost, project, prox


def leaf(values):
    return torch.as_tensor(values, dtype=torch.float64).clone().requires_grad_()


def check_all_modes(function, *inputs):
    assert gradcheck(
        function, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True
    )
    assert gradgradcheck(function, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("p", [0.2, 0.5, 0.9, 1.5, 2.0, 4.0])
def test_every_argument(p):
    def function(y, p, gamma, weight, lower, upper):
        return project(y, p, gamma, weight=weight, lower=lower, upper=upper)

    y = leaf(
        [[1.3, -1.1, 0.62, -0.55, 0.02], [-0.9, 0.53, 0.58, 0.01, 0.45], [0.1, 2.0, 0.2, 0.3, -0.1]]
    )
    bounds = leaf(-0.5 + 0.05 * torch.rand(5)), leaf([0.4, 0.5, 0.9, 0.8, 0.7])
    gamma = leaf([3.6 * 0.42**p, 3.3 * 0.4**p, 50.0])
    check_all_modes(function, y, leaf(p), gamma, leaf(0.9 + 0.2 * torch.rand(5)), *bounds)


@pytest.mark.parametrize("p", [0, 0.5, 1])
def test_the_sparse_backward_pass_with_rows_inside_and_outside(p, each_backend):
    y = torch.randn(3, 14)
    y[2] *= 1e-4
    inputs = leaf(y), leaf([1.7, 2.5, 40.0]), leaf(0.5 + torch.rand(14))
    assert gradcheck(lambda y, g, w: project(y, p, g, weight=w), inputs, fast_mode=True)

    sparse = leaf([[0.1, 0, 0, 0], [9, 1, 0, 0]])
    project(sparse, p, 1.0).sum().backward()
    assert sparse.grad.tolist() == [[1, 1, 1, 1], [p == 0, 0, 0, 0]]


@pytest.mark.parametrize(("y", "p", "gamma"), [([2, 1.0], 0.3, 1.9), ([3, 0.9, 0.1], 0.5, 2.1)])
def test_an_entry_on_the_lower_root(y, p, gamma):
    y = leaf(y)
    assert 0 < project(y, p, gamma)[1] < y[1] * (1 - p) / (2 - p)
    check_all_modes(LpBallProjection.apply, y, leaf(p), leaf(gamma))


def test_an_entry_exactly_at_the_fold():
    """Its curvature is zero, yet the system is regular."""
    y = leaf([5.0, 3.0])
    assert project(y, 0.5, 3.0).tolist() == pytest.approx([4, 1])
    check_all_modes(LpBallProjection.apply, y, leaf(0.5), leaf(3.0))


@pytest.mark.parametrize("p", [0.6, 3.0, math.inf])
def test_max_norm(p):
    y = leaf(3 * torch.randn(2, 5))
    check_all_modes(lambda y, norm: project(y, p, max_norm=norm), y, leaf([2.0, 2.7]))
    if p < math.inf:
        assert gradcheck(lambda p: project(y, p, max_norm=2.5), leaf(p), check_forward_ad=True)


def test_groups():
    y = torch.randn(2, 4, 2)
    y[:, 0] = 0
    y[1] *= 0.01

    def function(y, gamma):
        return project(y, 0.7, gamma, dim=(1, 2), group_dim=2)

    assert gradcheck(function, (leaf(y), leaf(1.6)), check_forward_ad=True)


@pytest.mark.parametrize(("p", "weight"), [(0.5, 0.0), (2, 0.7), (3, 0.7)])
def test_a_group_of_zeros_can_follow_the_input(p, weight):
    options = {"dim": None, "group_dim": 1, "weight": torch.tensor([[1.0], [weight]])}
    assert gradcheck(lambda y: project(y, p, 1.0, **options), leaf([[3, 1], [0, 0]]))


def test_half_precision_has_the_gradient_of_single_precision():
    grads = []
    for dtype in (torch.float16, torch.float32):
        y = torch.tensor([3, 2.5, 1], dtype=dtype, requires_grad=True)
        grads += torch.autograd.grad(project(y, 0.05, 1.36).sum(), y)
    torch.testing.assert_close(grads[0], grads[1].half())


def test_zero_entries_follow_the_input_for_p_two():
    assert gradcheck(lambda y: project(y, 2, 1.0), leaf([3.0, 0.0, -4.0]), check_forward_ad=True)


def test_the_transforms_agree_with_each_other_and_the_jacobian_is_symmetric():
    y = torch.tensor([1.0, -0.8, 0.7, 0.1], dtype=torch.float64)

    def function(y):
        return project(y, 0.5, 2.1)

    jacobian = torch.autograd.functional.jacobian(function, y)
    second = torch.autograd.functional.hessian(lambda y: function(y)[0], y)
    assert second.abs().max() > 0.01
    torch.testing.assert_close(jacobian, jacobian.T)
    for transform in (jacrev, jacfwd):
        torch.testing.assert_close(transform(function)(y), jacobian)
        for outer in (jacrev, jacfwd):
            torch.testing.assert_close(outer(transform(function))(y)[0], second)
    torch.testing.assert_close(hessian(lambda y: function(y)[0])(y), second)


@pytest.mark.filterwarnings("ignore:Anomaly Detection")
@pytest.mark.parametrize("p", [0.1, 0.5, 1.0])
def test_tiny_and_zero_entries_have_finite_gradients(p):
    y = torch.tensor([4, 0, 1e-45, -0.01], requires_grad=True)
    exponent, gamma = (torch.tensor(value, requires_grad=True) for value in (p, 1.0))
    with torch.autograd.detect_anomaly():
        x = project(y, exponent, gamma)
        grads = torch.autograd.grad(x.sum() + lp_cost(x, exponent), (y, exponent, gamma))
        (of_cost,) = torch.autograd.grad(lp_cost(y, p), y)
    assert grads[0].tolist() == [0, 0, 0, 0]
    assert [float(g) for g in grads[1:]] == pytest.approx([0, 1 / p + 1], abs=1e-5)
    assert of_cost.isfinite().all()
    assert of_cost[1] == 0


def test_a_row_that_is_not_finite_spoils_only_its_own_gradient():
    y, gamma = leaf([[4, 1, 0, 0], [math.nan, 1, 0, 0]]), leaf(1.0)
    project(y, 0.5, gamma)[0].sum().backward()
    assert y.grad[0].tolist() == [0, 0, 0, 0]
    assert y.grad[1].isnan().all()
    assert gamma.grad == pytest.approx(2)


def test_the_graph_does_not_grow_with_the_iterations():
    saved = {}
    for init in ("dual", "paper"):
        sizes = saved[init] = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, s=sizes: s.append(t.numel()), id):
            project(leaf(torch.randn(3, 50)), 0.5, 2.0, init=init)
    assert saved["dual"] == saved["paper"]
    assert 0 < sum(saved["dual"]) < 3 * 150


@pytest.mark.parametrize("p", [0.5, 1.5, 2.0])
def test_prox_and_lp_cost(p):
    y = leaf([3.0, -2.2, 0.3])
    check_all_modes(prox, y, leaf(p), leaf(0.8))
    check_all_modes(lambda y, p, w: lp_cost(y, p, weight=w), y, leaf(p), leaf([1.0, 2.0, 0.5]))


@pytest.mark.parametrize("p", [0, 0.5, 1, 2, 3])
def test_groups_in_a_box(p):
    def function(y, gamma, weight, lower, upper, p=p):
        options = {"weight": weight, "lower": lower, "upper": upper}
        return project(y, p, gamma, dim=(1, 2), group_dim=2, **options)

    y = torch.tensor([[1.3, -0.45, 0.2], [-0.9, 0.8, 1.1], [0.9, 0.0, 0.3], [0.02, -0.01, 0.03]])
    y = leaf(torch.stack([y, -0.9 * y, y]))
    bounds = leaf(-0.5 + 0.05 * torch.rand(4, 3)), leaf(0.4 + 0.05 * torch.rand(4, 3))
    gamma, weight = leaf([2.6 * 0.6**p, 2.4 * 0.6**p, 50.0]), leaf(0.95 + 0.1 * torch.rand(4, 1))
    x = function(y, gamma, weight, *bounds)
    capped = (x == bounds[0]) | (x == bounds[1])
    assert p == 0 or (capped.any(2) & ((x != y) & ~capped).any(2)).any()
    check_all_modes(function, y, gamma, weight, *bounds, *[leaf(p)] * (p not in (0, 1)))


def test_the_sparse_backward_pass_with_groups():
    y = torch.randn(3, 12, 2)
    y[2] = 0
    inputs = leaf(y), leaf([2.5, 3.1, 1.0]), leaf(0.5 + torch.rand(12, 1))

    def function(y, gamma, weight):
        return project(y, 0.5, gamma, dim=(1, 2), group_dim=2, weight=weight)

    assert gradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("p", [0, 0.1, 0.5, 1, 1.5])
@pytest.mark.parametrize("kind", ["plain", "weights", "box"])
def test_the_kernels_gradient_is_the_general_one(p, kind):
    y, grad = torch.randn(2, 40, 70, dtype=torch.float64)
    y[0, 3], y[1], y[2] = torch.nan, 1e-30 * y[1], y[2].sign()
    options = {"weights": {"weight": 0.2 + torch.rand(70)}, "box": {"lower": -torch.rand(70)}}
    x = project(y.requires_grad_(), p, 60 * torch.rand(40) ** 3, **options.get(kind, {}))
    for given in (grad, grad[:1].expand_as(y), grad.new_ones(()).expand_as(y)):
        (fast,) = torch.autograd.grad(x, y, given, retain_graph=True)
        (general,) = torch.autograd.grad(x, y, given, create_graph=True)
        torch.testing.assert_close(fast, general, equal_nan=True)
