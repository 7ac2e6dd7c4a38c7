import re

import pytest
import torch
from torch import nn

from torch_lpball import constrain, project


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "exactly one of gamma and sparsity"),
        ({"gamma": 1, "sparsity": 0.5}, ValueError, "gamma=1 and sparsity=0.5"),
        ({"gamma": -1}, ValueError, "gamma=-1"),
        ({"gamma": float("nan")}, ValueError, "gamma=nan"),
        ({"gamma": torch.ones(2)}, TypeError, "gamma must be a single number"),
        ({"sparsity": 90}, ValueError, "sparsity=90"),
        ({"sparsity": 1}, ValueError, "sparsity=1"),
        ({"sparsity": True}, TypeError, "sparsity=True"),
        ({"sparsity": 0.5, "p": 2}, ValueError, "sparsity needs p <= 1"),
        ({"gamma": 1, "p": -1}, ValueError, "p=-1"),
        ({"gamma": 1, "p": "half"}, TypeError, "p='half'"),
        ({"gamma": 1, "scope": "layer"}, ValueError, "scope='layer'"),
        ({"gamma": 1, "scope": "row", "structured": True}, ValueError, "use scope='tensor'"),
        ({"gamma": 1, "structured": "no"}, TypeError, "structured='no'"),
        ({"gamma": 1, "ramp_steps": -1}, ValueError, "ramp_steps=-1"),
        ({"gamma": 1, "ramp_steps": 0.3}, ValueError, "ramp_steps=0.3"),
        ({"gamma": 1, "carry": 1.5}, ValueError, "carry=1.5"),
        ({"gamma": 1, "params": []}, ValueError, "nothing to constrain"),
        ({"gamma": 1, "params": ["weight"]}, TypeError, "params .* the str 'weight'"),
        ({"gamma": 1, "params": nn.Linear(2, 3)}, ValueError, "weight .* does not train"),
    ],
)
def test_bad_arguments_are_named(model, options, error, message):
    with pytest.raises(error, match=message):
        constrain(torch.optim.SGD(model.parameters()), **{"p": 0.5} | options)


def test_a_model_is_not_an_optimizer(model):
    with pytest.raises(TypeError, match=r"optimizer .* Sequential"):
        constrain(model, 0.5, 1)


def test_complex_weights_are_refused():
    optimizer = torch.optim.SGD(nn.Linear(2, 2, dtype=torch.complex64).named_parameters())
    with pytest.raises(TypeError, match=r"weight .* torch\.complex64"):
        constrain(optimizer, 0.5, 1)


@pytest.mark.parametrize("value", [float("nan"), -float("inf")])
@pytest.mark.parametrize("named", [True, False])
def test_a_non_finite_weight_is_named_before_anything_changes(model, value, named):
    optimizer = torch.optim.SGD(model.named_parameters() if named else model.parameters())
    constraint = constrain(optimizer, 0.5, 1)
    model[5].weight.data[2, 3] = value
    before = [tensor.clone() for tensor in model.parameters()]
    name = r"5\.weight" if named else r"param_groups\[0\]\['params'\]\[6\]"
    with pytest.raises(ValueError, match=rf"{name} of shape \(5, 80\) holds NaN or infinity"):
        optimizer.step()
    torch.testing.assert_close(list(model.parameters()), before, rtol=0, atol=0, equal_nan=True)
    assert constraint.state_dict()["steps"] == 0


def test_finite_weights_whose_sum_overflows_are_accepted():
    weight = nn.Parameter(torch.full((10, 10), 6e4, dtype=torch.float16))
    optimizer = torch.optim.SGD([weight])
    constrain(optimizer, 0, 5)
    optimizer.step()
    assert weight.count_nonzero() == 5


@pytest.mark.parametrize(("p", "gamma"), [(2e6, 1), (float("inf"), 1), (-1, 1), (0.5, -1)])
def test_a_bad_ball_gets_the_verdict_of_project_at_the_call(model, p, gamma):
    with pytest.raises(ValueError, match=r"p |gamma ") as expected:
        project(torch.ones(3), p, gamma)
    with pytest.raises(ValueError, match=f"^{re.escape(str(expected.value))}$"):
        constrain(torch.optim.SGD(model.parameters()), p, gamma)
