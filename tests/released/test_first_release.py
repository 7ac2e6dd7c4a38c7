"""What users of the first release wrote and stored still works. `freeze.py` made the files."""

import json
import pickle
import re
from importlib.metadata import entry_points, version
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import torch
from released.freeze import SIGNALS, Y, describe, layers, train, training

import torch_lpball
from torch_lpball.attacks import AttackResult
from torch_lpball.optim import TensorReport

STORED = Path(__file__).parent / "v1"
EXPECTED = json.loads((STORED / "expected.json").read_text())
SIGNATURES = json.loads((STORED / "signatures.json").read_text())
FLAGS = [
    "attack",
    "p",
    "gamma",
    "steps",
    "queries",
    "target",
    "init",
    "seed",
    "data",
    "limit",
    "classes",
    "size",
    "grey",
    "model",
    "weights",
    "mean",
    "std",
    "out",
    "device",
    "batch-size",
]


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def assert_acts_as_the_stored_layers(module):
    y = Y.clone().requires_grad_()
    x = module(y)
    torch.testing.assert_close(x, torch.tensor(EXPECTED["layers"]))
    (gradient,) = torch.autograd.grad(x.sin().sum(), y)
    torch.testing.assert_close(gradient, torch.tensor(EXPECTED["gradient"]))


def assert_trains_on_as_it_would_have(model, optimizer):
    train(model, optimizer, 10)
    expected = [torch.tensor(values) for values in EXPECTED["trained"]]
    torch.testing.assert_close(list(model.parameters()), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("path", SIGNATURES)
def test_every_call_still_binds_in_the_same_way(path):
    thing, released = resolve_name(path), SIGNATURES[path]
    if released is None:
        assert thing is not None
        return
    current = describe(thing)
    now = {name: (kind, default) for name, kind, default in current}
    for position, (name, kind, default) in enumerate(released):
        assert now[name][0] == kind
        assert default is None or now[name][1] == default
        assert kind != "POSITIONAL_OR_KEYWORD" or current[position][0] == name
    added = now.keys() - {name for name, _, _ in released}
    assert all(now[name][1] is not None or "VAR" in now[name][0] for name in added)
    assert not (added and hasattr(thing, "_fields")), "a tuple keeps its length"


@pytest.mark.parametrize("script", ["torch_lpball.cifar.cli:main", "installed"])
def test_the_command_keeps_its_flags(script, capsys):
    if script == "installed":
        script = entry_points(group="console_scripts")["lpball-attack"].value
    with pytest.raises(SystemExit):
        resolve_name(script)(["--help"])
    assert set(FLAGS) <= set(re.findall(r"--([\w-]+)", capsys.readouterr().out))


def test_the_version_is_that_of_the_distribution():
    assert torch_lpball.__version__ == version("torch_lpball")


@pytest.mark.filterwarnings("error")
def test_a_state_dict_of_layers():
    stack = layers()
    stack.load_state_dict(torch.load(STORED / "layers.pt", weights_only=True))
    assert_acts_as_the_stored_layers(stack)


def test_pickled_layers():
    stack = unpickled("layers")
    assert_acts_as_the_stored_layers(stack)
    assert repr(stack[1]) == repr(layers()[1])
    layers().load_state_dict(stack.state_dict())


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch reads no file from a later release")
def test_an_exported_program():
    assert_acts_as_the_stored_layers(torch.export.load(STORED / "layers.pt2").module())


def test_a_stored_solution():
    with torch.serialization.safe_globals([torch_lpball.Solution]):
        loaded = torch.load(STORED / "solution.pt", weights_only=True)
    for solution in (loaded, unpickled("solution")):
        assert type(solution) is torch_lpball.Solution
        torch.testing.assert_close(solution, torch_lpball.solve(Y, 0.5, 2.0), rtol=0, atol=1e-6)


def test_a_pickled_attack_result():
    result = unpickled("attack")
    adversarial, success, cost = result.adversarial, result.success, result.cost
    assert type(result) is AttackResult
    assert success.tolist() == (adversarial.argmax(1) != Y.argmax(1)).tolist() == [True, False]
    torch.testing.assert_close(cost.float(), torch_lpball.lp_cost(adversarial - Y, 0.5))


def test_a_pickled_report():
    report = unpickled("report")
    assert [type(entry) for entry in report.values()] == [TensorReport] * 2
    for name, entry in unpickled("training")[2].report().items():
        assert entry == pytest.approx(report[name])


def test_a_checkpoint_in_mid_ramp():
    parts, states = training(), torch.load(STORED / "checkpoint.pt", weights_only=True)
    for part, state in zip(parts, states, strict=True):
        part.load_state_dict(state)
    assert_trains_on_as_it_would_have(*parts[:2])


def test_a_pickled_model_optimizer_and_constraint():
    assert_trains_on_as_it_would_have(*unpickled("training")[:2])


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_pickled_dictionary_learner():
    learner = unpickled("learner")
    residuals = SIGNALS - learner.inverse_transform(learner.transform(SIGNALS))
    assert np.square(residuals).sum() == pytest.approx(EXPECTED["coding_error"], rel=0.02)
    assert learner.fit(SIGNALS[:20]).components_.shape == (8, 6)
