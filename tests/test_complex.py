"""Complex input: the modulus is projected, and the phase is kept."""

import math

import numpy as np
import pytest
import torch
from reference import cost
from torch.autograd import gradcheck, gradgradcheck

from torch_lpball import LpBall, irbp, lp_cost, project, project_weighted_l1, prox, solve

WEIGHT = torch.linspace(0.5, 1.5, 6, dtype=torch.float64)
CALLS = {
    "count": lambda y: project(y, 0, 2),
    "nonconvex": lambda y: project(y, 0.5, 2.2),
    "weighted": lambda y: solve(y, 0.7, 2.2, weight=WEIGHT).x,
    "first dimension": lambda y: project(y, 0.5, 1.3, dim=0),
    "groups": lambda y: project(y, 0.5, 3.1, dim=None, group_dim=0),
    "l1": lambda y: project_weighted_l1(y, WEIGHT, 1.5),
    "round": lambda y: project(y, 3, max_norm=0.8),
    "infinite": lambda y: project(y, math.inf, max_norm=0.8),
    "layer": LpBall(0.5, 2.2),
    "prox": lambda y: prox(y, 0.5, 0.3),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@each_call
def test_acts_on_the_modulus_and_keeps_the_phase(call):
    y = torch.randn(3, 6, dtype=torch.complex128)
    y[0, 1] = 0
    torch.testing.assert_close(call(y), call(y.abs()) * y.sgn())
    torch.testing.assert_close(call(y.conj()), call(y).conj())
    assert call(y.cfloat()).dtype == torch.complex64


@each_call
def test_derivatives(call):
    y = torch.randn(3, 6, dtype=torch.complex128, requires_grad=True)
    assert gradcheck(call, y, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(call, y, fast_mode=True)


def test_the_cost_is_real_and_differentiable():
    assert lp_cost(torch.tensor([3 + 4j, 0, -4j]), 0.5).tolist() == pytest.approx(5**0.5 + 2)
    y = torch.randn(2, 6, dtype=torch.complex128, requires_grad=True)
    assert gradcheck(lambda y: lp_cost(y, 0.5, weight=WEIGHT), y, check_forward_ad=True)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_promises(dtype):
    y = torch.randn(40, 200, dtype=dtype)
    y[0, 3] = complex(0, math.inf)
    solution = solve(y, 0.3, 20.0)
    assert solution.x[0].isnan().all()
    x = solution.x[1:]
    assert (cost(x.cdouble().abs(), 0.3) <= 20 * (1 + 1e-12)).all()
    assert torch.equal(project(x, 0.3, 20.0), x)
    assert project(torch.tensor([1j, 1, -1j], dtype=dtype), 0.5, 1.0).tolist() == [1j, 0, 0]
    assert project(np.array([4j, 1]), 0.5, 1.0).tolist() == [1j, 0]


def test_under_vmap_compile_and_export():
    y, layer = torch.randn(4, 3, 6, dtype=torch.complex64), LpBall(0.5, 2.0)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for call in (torch.vmap(layer, 1, 1), compiled, torch.export.export(layer, (y,)).module()):
        assert torch.equal(call(y), layer(y))


def test_what_has_no_meaning_is_refused():
    y = torch.ones(3, dtype=torch.complex64)
    with pytest.raises(ValueError, match=r"complex y cannot have lower or upper.*view_as_real"):
        LpBall(0.5, 1.0, lower=-1)(y)
    with pytest.raises(TypeError, match="irbp takes real y"):
        irbp(y, 0.5, 1.0)
