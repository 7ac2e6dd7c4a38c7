"""Saving, resuming and copying."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as checkpoint
from torch import nn

from torch_lpball import constrain

assert_same = partial(torch.testing.assert_close, rtol=0, atol=0)

OPTIONS = [
    {"sparsity": 0.9},
    {"sparsity": 0.7, "scope": "global", "structured": True},
    {"gamma": 2, "scope": "row"},
    {"gamma": 50, "scope": "global", "carry": 0},
]


@pytest.fixture
def begin(make_model):
    def run(options):
        model = make_model()
        optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
        return model, optimizer, constrain(optimizer, 0.5, ramp_steps=6, **options)

    return run


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("pause", [0, 3, 7])
def test_a_resumed_run_equals_an_unbroken_one(begin, train, options, pause):
    unbroken = begin(options)
    train(*unbroken[:2], range(pause))
    file = io.BytesIO()
    torch.save([part.state_dict() for part in unbroken], file)
    train(*unbroken[:2], range(pause, 9))

    resumed = begin({"sparsity": 0.1})
    file.seek(0)
    for part, state in zip(resumed, torch.load(file, weights_only=True), strict=True):
        part.load_state_dict(state)
    train(*resumed[:2], range(pause, 9))
    assert_same(resumed[0].state_dict(), unbroken[0].state_dict())


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_copy_trains_as_the_original_does(model, make_model, train, duplicate):
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    constraint = constrain(optimizer, 0.5, sparsity=0.9, ramp_steps=6, params=model[:-1])
    train(model, optimizer, range(3))
    twin, twin_optimizer, _ = duplicate((model, optimizer, constraint))
    bare, _ = duplicate((model, optimizer))
    assert_same(bare.state_dict(), model.state_dict())

    train(model, optimizer, range(3, 8))
    train(twin, twin_optimizer, range(3, 8))
    assert_same(twin.state_dict(), model.state_dict())
    make_model().load_state_dict(twin.state_dict(), strict=True)


def test_the_copy_of_a_removed_constraint_is_removed(begin):
    run = begin({"sparsity": 0.9})
    run[2].remove()
    model, optimizer, _ = copy.deepcopy(run)
    optimizer.step()
    assert model[0].weight.all()


def test_training_leaves_a_saved_or_loaded_state_alone(begin, train):
    model, optimizer, constraint = begin({"sparsity": 0.9})
    train(model, optimizer, [0])
    state = constraint.state_dict()
    carried = copy.deepcopy(state["carried"])
    train(model, optimizer, [1])
    constraint.load_state_dict(state)
    train(model, optimizer, [2])
    assert_same(state["carried"], carried)


def test_version_1_loads():
    state = {
        "version": 1,
        "settings": {
            "p": 0.0,
            "gamma": None,
            "sparsity": 0.75,
            "scope": "tensor",
            "structured": False,
            "ramp_steps": 100,
            "carry": 0.5,
        },
        "steps": 11,
        "carried": {"0": torch.tensor([[0.0, 0.0, 8.0, 1.0]])},
        "starts": {"0": torch.tensor([4.0], dtype=torch.float64)},
    }
    weight = nn.Parameter(torch.tensor([[3.0, 2.0, 0.0, 0.0]]))
    optimizer = torch.optim.SGD([weight])
    constrain(optimizer, 1, 1).load_state_dict(state)
    optimizer.step()
    assert weight.tolist() == [[3, 2, 4, 0]]


def test_a_foreign_state_is_refused_whole(begin):
    _, optimizer, constraint = begin({"sparsity": 0.9})
    other = constrain(torch.optim.SGD(nn.Linear(2, 3).parameters()), 1, 1)
    with pytest.raises(ValueError, match=r"shape \(3, 2\) for parameter 0"):
        constraint.load_state_dict(other.state_dict())
    with pytest.raises(ValueError, match="version 2"):
        constraint.load_state_dict(constraint.state_dict() | {"version": 2})
    with pytest.raises(ValueError, match="version None"):
        constraint.load_state_dict(optimizer.state_dict())
    assert "sparsity=0.9" in repr(constraint)


@pytest.mark.filterwarnings("error")
def test_the_optimizers_state_resumes_each_of_its_constraints(make_model, train):
    def begin():
        model = make_model()
        optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
        constrain(optimizer, 0.5, sparsity=0.9, ramp_steps=6, params=model[:-1])
        constrain(optimizer, 0.5, 9, ramp_steps=6, params=model[-1])
        return model, optimizer

    unbroken, resumed = begin(), begin()
    train(*unbroken, range(3))
    states = copy.deepcopy([part.state_dict() for part in unbroken])
    for part, state in zip(resumed, states, strict=True):
        part.load_state_dict(state)
    torch.optim.AdamW(make_model().parameters()).load_state_dict(states[1])
    for run in (unbroken, resumed):
        run[1].param_groups[0]["lr"] = 0.002  # Below the highest, which the state must hold.
        train(*run, range(3, 8))
    assert_same(resumed[0].state_dict(), unbroken[0].state_dict())


@pytest.mark.parametrize("message", ["holds one for p=0.5, sparsity=0.5", "holds none for it"])
def test_an_optimizers_state_never_changes_the_target(begin, train, message):
    first, (model, optimizer, constraint) = begin({"sparsity": 0.5}), begin({"sparsity": 0.9})
    train(*first[:2], range(6))
    if "none" in message:
        first[2].remove()
    model.load_state_dict(first[0].state_dict())
    optimizer.load_state_dict(first[1].state_dict())
    with pytest.warns(RuntimeWarning, match=f"starts afresh.*{message}"):
        train(model, optimizer, range(6))
    assert [report.sparsity for report in constraint.report().values()] == [0.9] * 3


@pytest.mark.parametrize("carry", [0, 0.99])
@pytest.mark.parametrize("optimizers", [1, 2])
def test_the_state_of_a_sibling_is_refused_by_name(carry, optimizers):
    model = nn.ModuleDict({"encoder": nn.Linear(4, 4, False), "decoder": nn.Linear(4, 4, False)})
    pairs = list(model.named_parameters())
    owners = [torch.optim.SGD([pair]) for pair in pairs]
    if optimizers == 1:
        owners = [torch.optim.SGD(pairs)] * 2
    encoder, decoder = (
        constrain(owner, 0.5, gamma, params=tensor, carry=carry)
        for owner, (_, tensor), gamma in zip(owners, pairs, (1, 2), strict=True)
    )
    with pytest.raises(ValueError, match=r"on decoder\.weight, and this one is on encoder\.weight"):
        encoder.load_state_dict(decoder.state_dict())
    assert "gamma=1" in repr(encoder)
    if carry and optimizers == 1:
        with pytest.raises(ValueError, match=r"on encoder\.weight, and this one is on decoder"):
            decoder.load_state_dict(encoder.state_dict() | {"version": 1})


def test_wrapping_the_model_does_not_make_its_state_foreign(model):
    wrapped = nn.ModuleDict({"module": copy.deepcopy(model)})
    saved = constrain(torch.optim.SGD(wrapped.named_parameters()), 0.5, 7).state_dict()
    constraint = constrain(torch.optim.SGD(model.named_parameters()), 0.5, 1)
    constraint.load_state_dict(saved)
    assert "gamma=7" in repr(constraint)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", ["running", "frozen", "first release"])
def test_a_distributed_checkpoint_of_any_kind_loads_into_a_new_constraint(
    begin, train, tmp_path, kind
):
    unbroken, resumed = begin({"sparsity": 0.9}), begin({"sparsity": 0.1})
    train(*unbroken[:2], range(3))
    if kind == "frozen":
        unbroken[2].freeze()
    state = unbroken[2].state_dict() | ({"version": 1} if kind == "first release" else {})
    unbroken[2].load_state_dict(state)
    checkpoint.save({"constraint": state}, checkpoint_id=tmp_path)

    checkpoint.load({"constraint": resumed[2]}, checkpoint_id=tmp_path)
    resumed[0].load_state_dict(unbroken[0].state_dict())
    resumed[1].load_state_dict(copy.deepcopy(unbroken[1].state_dict()) | {"torch_lpball": []})
    for run in (unbroken, resumed):
        train(*run[:2], range(3, 6))
    assert_same(resumed[0].state_dict(), unbroken[0].state_dict())


def test_a_run_of_the_first_release_keeps_its_rule_through_later_checkpoints():
    def begin():
        weights = [nn.Parameter(torch.tensor(values)) for values in ([[3.0, 2.0]], [[[4.0, 1.0]]])]
        optimizer = torch.optim.SGD(weights, lr=0)
        return weights, optimizer, constrain(optimizer, 1, sparsity=0.5, carry=0.5)

    *_, first = begin()
    first.load_state_dict(first.state_dict() | {"version": 1})
    weights, optimizer, constraint = begin()
    constraint.load_state_dict(first.state_dict())
    for _ in range(2):
        optimizer.step()
    # The padded vector is constrained, and the carry is 0.5 whatever the rate.
    assert_near = partial(pytest.approx, abs=1e-5)
    assert [w.flatten().tolist() for w in weights] == [assert_near([1, 0]), assert_near([3, 0])]
    assert constraint.state_dict()["carried"]["0"][0].tolist() == assert_near([1, 1])
