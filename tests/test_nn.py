import copy
import pickle

import pytest
import torch
from reference import cost
from torch.nn.utils import parametrize

from torch_lpball import LpBall, project


def learned_layer():
    return LpBall(0.5, 2.0, weight=1 + torch.arange(6.0), lower=-1, learn_gamma=True, learn_p=True)


def test_passes_every_option_on():
    y = torch.randn(2, 3, 4)
    for options in (
        {"gamma": torch.tensor([1.0, 2.0]), "dim": (1, 2), "weight": 2, "lower": -0.1, "upper": 1},
        {"max_norm": 3.0, "dim": None, "group_dim": 1, "init": "paper"},
    ):
        assert torch.equal(LpBall(0.5, **options)(y), project(y, 0.5, **options))


def test_learns_the_ball_that_made_the_targets():
    y = torch.randn(64, 12)
    target, layer = project(y, 0.8, 4.0), LpBall(0.6, 3.0, learn_gamma=True, learn_p=True)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    for _ in range(150):
        optimizer.zero_grad()
        (layer(y) - target).square().mean().backward()
        optimizer.step()
    assert [layer.p.item(), layer.gamma.item()] == pytest.approx([0.8, 4.0], rel=0.05)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_stays_in_range_under_a_wild_optimizer(sign, dtype):
    layer, y = learned_layer().to(dtype), torch.randn(8, 6, dtype=dtype)
    optimizer = torch.optim.SGD(layer.parameters(), lr=1e12)
    for _ in range(3):
        (sign * layer(y).abs().sum()).backward()
        optimizer.step()
        assert 0 < layer.p < 1
        assert 0 < layer.gamma < torch.inf
        assert layer(y).isfinite().all()


def test_survives_state_dict_pickle_deepcopy_and_to():
    layer, fresh, y = learned_layer(), learned_layer(), torch.randn(4, 6)
    with torch.no_grad():
        layer.log_budget += 0.3
    fresh.load_state_dict(layer.state_dict())
    for other in (fresh, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert torch.equal(other(y), layer(y))
    torch.testing.assert_close(fresh.double()(y), layer(y))
    assert fresh.to("meta")(y.to("meta")).is_meta


def test_loads_a_state_dict_of_version_one():
    layer = learned_layer()
    stored = {"log_budget": 1.0986123, "logit_p": -1.0988790, "weight": [2.0] * 6}
    layer.load_state_dict({name: torch.tensor(value) for name, value in stored.items()})
    assert [layer.gamma.item(), layer.p.item()] == pytest.approx([3, 0.25])
    fixed = LpBall(torch.tensor(0.5), torch.ones(2), lower=torch.zeros(()), upper=torch.ones(()))
    assert list(fixed.state_dict()) == ["fixed_budget", "fixed_p", "lower", "upper"]


def test_repr_shows_what_differs_from_the_defaults():
    assert repr(LpBall(0.5, max_norm=2, dim=None)) == "LpBall(p=0.5, max_norm=2, dim=None)"
    assert repr(learned_layer()) == (
        "LpBall(p=0.5, gamma=2, weight=<tensor of shape (6,)>, lower=-1, "
        "learn_gamma=True, learn_p=True)"
    )


def test_as_a_parametrization():
    linear = torch.nn.Linear(20, 3)
    original = linear.weight.detach().clone()
    parametrize.register_parametrization(linear, "weight", LpBall(0.5, 1.0, learn_gamma=True))
    assert torch.equal(linear.parametrizations.weight.original, original)
    linear(torch.randn(5, 20)).sum().backward()
    assert all(parameter.grad.any() for parameter in linear.parameters())
    linear.weight = 2 * original
    assert torch.equal(linear.weight, project(2 * original, 0.5, 1.0))
    assert (cost(linear.weight, 0.5) <= 1 + 1e-12).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0.5}, "either gamma"),
        ({"p": 0, "gamma": 3, "learn_gamma": True}, "learn_gamma needs p > 0"),
        ({"p": 0.5, "gamma": 1, "lower": 1}, "lower must be at most 0"),
        ({"p": 0.5, "gamma": 1, "init": "x"}, "init must be"),
        ({"p": 2, "gamma": 1, "learn_p": True}, "a learned p must start between"),
        ({"p": 0.5, "gamma": 0, "learn_gamma": True}, "a learned gamma must start between"),
    ],
)
def test_bad_arguments_are_refused_at_construction(options, message):
    with pytest.raises(ValueError, match=message):
        LpBall(**options)


@pytest.mark.parametrize("size", [9.0, torch.tensor(9.0)])
@pytest.mark.parametrize("strict", [True, False])
def test_a_gamma_and_a_max_norm_are_not_loaded_as_each_other(size, strict):
    def layer(name, value):
        options = {name: value, "learn_gamma": isinstance(size, float)}
        return torch.nn.Sequential(LpBall(0.5, **options))

    for saved, other in (("gamma", "max_norm"), ("max_norm", "gamma")):
        state, same, wrong = (
            layer(saved, size).state_dict(),
            layer(saved, size / 3),
            layer(other, size / 3),
        )
        same.load_state_dict(state, strict=strict)
        with pytest.raises(
            ValueError, match=f"saved by a layer with {saved}, and this one has {other}"
        ):
            wrong.load_state_dict(state, strict=strict)
        assert [getattr(same[0], saved).item(), getattr(wrong[0], other).item()] == pytest.approx(
            [9, 3]
        )


def test_a_state_dict_that_has_lost_its_metadata():
    by_gamma, by_norm = (
        LpBall(0.5, 9.0, learn_gamma=True),
        LpBall(0.5, max_norm=2, learn_gamma=True),
    )
    with pytest.raises(ValueError, match="saved by a layer with max_norm"):
        by_gamma.load_state_dict(dict(by_norm.state_dict()))
    with pytest.warns(RuntimeWarning, match="log_budget is loaded as a max_norm"):
        by_norm.load_state_dict(dict(by_gamma.state_dict()))
