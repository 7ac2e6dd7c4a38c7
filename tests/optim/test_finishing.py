"""The end of training: `freeze`, and `project` for an averaged copy."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from torch_lpball import constrain, project

LAYERS = (0, 3, 5)


def supports(model):
    return [model[index].weight != 0 for index in LAYERS]


def sparsities(model):
    return [1 - support.double().mean().item() for support in supports(model)]


def test_frozen_training_equals_training_under_a_mask(model, train):
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    constraint = constrain(optimizer, 0.5, 20, ramp_steps=6)
    train(model, optimizer, range(3))
    reference, reference_optimizer = copy.deepcopy((model, optimizer))
    masks = supports(model)

    constraint.freeze()
    for step in range(3, 8):
        train(model, optimizer, [step])
        train(reference, reference_optimizer, [step])
        for index, mask in zip(LAYERS, masks, strict=True):
            reference[index].weight.data *= mask
    torch.testing.assert_close(model.state_dict(), reference.state_dict(), rtol=0, atol=0)
    assert repr(constraint).endswith("frozen)")


@pytest.mark.parametrize("carry", [0, 0.99])
@pytest.mark.parametrize("through", ["constraint", "optimizer"])
def test_a_weight_that_passes_through_zero_stays_free_across_a_checkpoint(carry, through):
    def begin(values):
        weight = nn.Parameter(torch.tensor([values]))
        weight.grad = torch.ones(1, 3)
        optimizer = torch.optim.SGD([weight], lr=1)
        constraint = constrain(optimizer, 0.5, sparsity=0.6, carry=carry)
        return weight, {"optimizer": optimizer, "constraint": constraint}

    weight, parts = begin([1.0, 0.0, 5.0])
    parts["constraint"].freeze()
    parts["optimizer"].step()
    weight, resumed = begin(weight[0].tolist())
    resumed[through].load_state_dict(parts[through].state_dict())
    resumed["optimizer"].step()
    assert weight.tolist() == [[-1, 0, 3]]


def test_freezing_a_dense_model_is_questioned(model):
    with pytest.warns(RuntimeWarning, match="no zeros to hold"):
        constrain(torch.optim.SGD(model.parameters()), 0.5, sparsity=0.9).freeze()


@pytest.mark.parametrize("trainable", [True, False])
def test_an_average_is_projected_and_nothing_else_changes(model, train, trainable):
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    constraint = constrain(optimizer, 0.5, 20, ramp_steps=6)
    average = AveragedModel(model).requires_grad_(trainable)
    for step in range(3):
        train(model, optimizer, [step])
        average.update_parameters(model)
    expected = copy.deepcopy(average.module)
    for index in LAYERS:
        expected[index].weight.data = project(expected[index].weight.data, 0.5, 20, dim=None)
    before = copy.deepcopy((model.state_dict(), constraint.state_dict()["carried"]))

    constraint.project(average)
    torch.testing.assert_close(average.module.state_dict(), expected.state_dict())
    after = model.state_dict(), constraint.state_dict()["carried"]
    torch.testing.assert_close(after, before, rtol=0, atol=0)
    assert constraint.state_dict()["steps"] == 3


def test_the_layers_that_were_left_out_are_left_out_of_the_average(model):
    constraint = constrain(torch.optim.SGD(model.parameters()), 1, sparsity=0.9, params=model[:-1])
    average = AveragedModel(model).requires_grad_(False)
    constraint.project(average)
    assert sparsities(average.module) == pytest.approx([0.9, 0.9, 0])


def test_taking_more_than_the_constraint_has_is_announced(model):
    constraint = constrain(torch.optim.SGD(model[0].parameters()), 1, sparsity=0.9)
    with pytest.warns(RuntimeWarning, match="projecting 3 tensors, though the constraint is on 1"):
        constraint.project(copy.deepcopy(model))


def test_a_frozen_constraint_gives_its_own_zeros(model, train):
    average = copy.deepcopy(model)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.05)
    constraint = constrain(optimizer, 0.5, sparsity=0.9, ramp_steps=6)
    train(model, optimizer, range(3))
    constraint.freeze()
    expected = [average[i].weight * mask for i, mask in zip(LAYERS, supports(model), strict=True)]
    constraint.project(average)
    torch.testing.assert_close([average[i].weight for i in LAYERS], expected, rtol=0, atol=0)
    with pytest.raises(ValueError, match=r"weight of shape \(3, 2\) matches none"):
        constraint.project(nn.Linear(2, 3))


def test_bad_weights_are_named_and_left_as_they_are(model):
    constraint = constrain(torch.optim.SGD(model.parameters()), 0.5, sparsity=0.9)
    with pytest.raises(ValueError, match="nothing to project"):
        constraint.project(nn.ReLU())
    good = torch.ones(4, 4)
    with pytest.raises(ValueError, match=r"params\[1\] of shape \(2,\) holds NaN"):
        constraint.project([good, torch.tensor([1, torch.nan])])
    assert good.all()
