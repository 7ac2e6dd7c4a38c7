"""What the learning rate, the ramp and the length of the run do to the weights."""

import copy

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict

from torch_lpball import constrain, project


def set_rate(optimizer, rate):
    for group in optimizer.param_groups:
        group["lr"] = rate


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "options",
    [
        {"p": 0.5, "sparsity": 0.9},
        {"p": 0.5, "sparsity": 0.9, "ramp_steps": 5, "scope": "global"},
        {"p": 1, "sparsity": 0.5, "structured": True},
        {"p": 0.5, "gamma": 2, "scope": "row", "carry": 0.5},
        {"p": 2, "gamma": 0.5, "carry": 0},
    ],
)
def test_a_rate_of_zero_leaves_weights_that_meet_the_target(model, train, options, dtype):
    optimizer = torch.optim.AdamW(model.to(dtype).parameters(), lr=0.01)
    constrain(optimizer, **options)
    train(model, optimizer, range(6))
    before = copy.deepcopy(list(model.parameters()))
    set_rate(optimizer, 0)
    train(model, optimizer, range(6, 12))
    torch.testing.assert_close(list(model.parameters()), before, rtol=0, atol=0)


def test_a_group_at_a_rate_of_zero_rests_while_another_trains(model, train):
    groups = [{"params": model[i].parameters()} for i in (3, 5)]
    optimizer = torch.optim.Adam(groups, lr=torch.tensor(0.01))
    constrain(optimizer, 0.5, sparsity=0.9)
    train(model, optimizer, range(3))
    before = copy.deepcopy(model)
    optimizer.param_groups[0]["lr"] = torch.tensor(0.0)
    train(model, optimizer, range(3, 6))
    assert model[3].weight.equal(before[3].weight)
    assert not model[5].weight.equal(before[5].weight)


def test_the_drift_falls_with_the_rate(model, train):
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    constrain(optimizer, 0.5, sparsity=0.9)
    train(model, optimizer, range(20))
    before = model[3].weight.clone()
    set_rate(optimizer, 1e-8)
    train(model, optimizer, range(20, 50))
    assert (model[3].weight - before).norm() < 1e-4 * before.norm()


def test_steps_follow_the_documented_rule_as_the_rate_changes():
    weight = nn.Parameter(torch.randn(6, 8, dtype=torch.float64))
    expected, remainder = weight.detach().clone(), 0
    optimizer = torch.optim.SGD([weight])
    constrain(optimizer, 0.5, 10, carry=0.8)
    for rate, pace in [(0.1, 1), (0.2, 1), (0.1, 0.5), (0.05, 0.25)]:
        set_rate(optimizer, rate)
        weight.grad = torch.randn_like(weight)
        optimizer.step()
        point = expected - rate * weight.grad + 0.8**pace * remainder
        expected = project(point, 0.5, 10, dim=None)
        remainder = point - expected
    torch.testing.assert_close(weight.detach(), expected)


@pytest.mark.parametrize(("p", "exponents"), [(0.4, [0.7, 0.6, 0.5, 0.4, 0.4]), (1, [1] * 5)])
def test_the_exponent_falls_to_p_over_twice_the_ramp(p, exponents):
    point = torch.randn(6, 8, dtype=torch.float64)
    weight = nn.Parameter(point.clone())
    optimizer = torch.optim.SGD([weight])
    constrain(optimizer, p, sparsity=0.75, ramp_steps=2, carry=1)
    for exponent in exponents:
        optimizer.step()
        result = weight.detach()
        gamma = result.abs().pow(exponent).sum()
        torch.testing.assert_close(result, project(point, exponent, gamma, dim=None))


def test_a_ramp_keeps_a_global_ball_from_starving_a_tensor():
    def survivors(ramp_steps):
        torch.manual_seed(0)
        tensors = [torch.randn(4, 10) / 1e3, torch.randn(2, 2) / 1e3, torch.randn(20, 50)]
        weights = [nn.Parameter(tensor.clone()) for tensor in tensors]
        optimizer = torch.optim.SGD(weights)
        constrain(optimizer, 0, sparsity=1 - 60 / 1044, scope="global", ramp_steps=ramp_steps)
        for _ in range(4):
            optimizer.step()
        for weight, tensor in zip(weights, tensors, strict=True):
            largest = tensor.abs().flatten().topk(weight.count_nonzero()).indices
            assert weight.flatten()[largest].all()
        return [weight.count_nonzero() for weight in weights]

    assert survivors(ramp_steps=0) == [0, 0, 60]
    assert survivors(ramp_steps=3) == [10, 4, 46]


@pytest.mark.parametrize("name", ["AdamW", "SGD"])
@pytest.mark.parametrize("ramp_steps", [0, 5])
def test_the_set_up_step_of_a_distributed_checkpoint_changes_nothing(
    model, train, name, ramp_steps
):
    optimizer = getattr(torch.optim, name)(model.parameters(), lr=0.01)
    constraint = constrain(optimizer, 0.5, sparsity=0.9, ramp_steps=ramp_steps)
    for steps in (0, 2):  # SGD has no state, so it is set up afresh at every checkpoint.
        train(model, optimizer, range(steps))
        optimizer.zero_grad()
        before = copy.deepcopy(model.state_dict())
        get_state_dict(model, optimizer)
        torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
        assert constraint.state_dict()["steps"] == steps


def test_a_real_step_at_a_rate_of_zero_counts(model, train):
    optimizer = torch.optim.AdamW(model.named_parameters(), lr=0)
    constraint = constrain(optimizer, 0.5, sparsity=0.8, ramp_steps=2)
    for sparsity in (0.7, 0.8):
        train(model, optimizer, [0])
        assert constraint.report()["3.weight"].sparsity == pytest.approx(sparsity)


def test_bfloat16_weights_do_not_decay_without_the_carry():
    def norm(dtype):
        torch.manual_seed(0)
        layer = nn.Linear(40, 50).to(dtype)
        optimizer = torch.optim.SGD(layer.parameters(), lr=1e-4)
        constrain(optimizer, 0.5, sparsity=0.5, carry=0)
        for inputs in torch.randn(200, 8, 40).to(dtype):
            optimizer.zero_grad()
            layer(inputs).square().mean().backward()
            optimizer.step()
        return layer.weight.float().norm().item()

    assert norm(torch.bfloat16) == pytest.approx(norm(torch.float32), rel=0.01)


@pytest.mark.parametrize(("p", "rows", "rate"), [(0.5, 100, 0.05), (0.5, 40, 0.1), (0, 60, 0.05)])
def test_least_squares_settles_as_low_as_under_plain_projected_descent(p, rows, rate):
    inputs, solution = torch.randn(rows, 20), torch.randn(1, 20)

    def last_losses(**options):
        weight, losses = nn.Parameter(torch.zeros(1, 20)), []
        optimizer = torch.optim.SGD([weight], lr=rate)
        constrain(optimizer, p, solution.abs().pow(p).sum() / 3, **options)
        for _ in range(300):
            errors = (weight.detach() - solution) @ inputs.T
            weight.grad = 2 * errors @ inputs / rows
            losses.append(errors.square().mean().item())
            optimizer.step()
        return losses[-30:]

    losses = last_losses()
    assert max(losses) <= 1.001 * min(losses)
    assert max(losses) <= 1.01 * min(last_losses(carry=0))
