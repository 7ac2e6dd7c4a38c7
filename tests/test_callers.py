"""What a caller meets around the projection: warnings, shared checks and torch's private names."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from torch_lpball import LpBall, attacks, constrain, irbp, project, solve, sparse_code
from torch_lpball.core import tracing

Y = torch.linspace(0.1, 1, 12).view(2, 6)
DOORS = {
    "layer": LpBall,
    "pgd": lambda p, gamma: attacks.pgd(lambda x: x, Y, Y.argmax(1), p, gamma, steps=1),
    "perturbation": lambda p, gamma: attacks.project_perturbation(Y, Y, p, gamma),
    "constrain": lambda p, gamma: constrain(
        torch.optim.SGD([Y.clone().requires_grad_()]), p, gamma
    ),
    "coding": lambda p, gamma: sparse_code(Y, torch.eye(6), p, gamma),
}


@pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)
@pytest.mark.parametrize(("p", "gamma"), [(-1, 1), (2e6, 1), (math.nan, 1), (0.5, -2.0)])
def test_every_package_refuses_a_bad_ball_in_the_same_words(door, p, gamma):
    with pytest.raises(ValueError, match="must be") as expected:
        project(Y, p, gamma)
    with pytest.raises(ValueError, match="must be") as found:
        door(p, gamma)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)
def test_every_package_takes_the_same_forms_of_number(door):
    for p, gamma in ((np.float32(0.5), np.array(2)), (torch.tensor(1), math.inf)):
        assert door(p, gamma) is not None


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve(Y, 0.5, 1.0, init="paper", max_iter=1),
        lambda: solve(Y.clone().requires_grad_(), 0.5, 1.0, init="paper", max_iter=1),
        lambda: torch.vmap(lambda y: solve(y, 0.5, 1.0, init="paper", max_iter=1).x)(Y),
        lambda: irbp(Y, 0.5, 1.0, max_iter=1),
    ],
)
def test_a_warning_points_at_the_callers_line(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    assert [(w.filename, w.lineno) for w in caught] == [(__file__, call.__code__.co_firstlineno)]


def test_without_torchs_private_names_the_answers_are_the_same(monkeypatch):
    monkeypatch.setattr(tracing, "_in_transform", lambda: True)
    y = torch.tensor([3.0, 2.0], requires_grad=True)
    assert project(y.detach(), 0.5, 1.0).tolist() == [1, 0]
    assert torch.autograd.grad(project(y, 1, 2.0)[0], y)[0].tolist() == [0.5, -0.5]

    class PublicNames:
        dual_level = forward_ad.dual_level

    monkeypatch.setattr(tracing, "forward_ad", PublicNames)
    assert not tracing.in_forward_mode()
    with forward_ad.dual_level():
        assert tracing.in_forward_mode()
