"""On another device the results are the CPU's, for a few calls, waits and bytes."""

import math

import pytest
import torch
from emulated import counted
from reference import cost

from torch_lpball import LpBall, irbp, lp_cost, project, prox, solve

SHAPE = 6, 3, 300
INPUTS = {
    "gaussian": lambda y: y,
    "heavy tails": lambda y: y / y.roll(1),
    "mostly zeros": lambda y: y * (y.abs() > 0.9),
    "equal": lambda y: 0.3 * y.sign(),
    "few values": lambda y: (4 * y).round() / 4,
    "tiny": lambda y: 1e-30 * y,
    "bfloat16": lambda y: y.bfloat16(),
}


def to(device, options):
    return {k: v.to(device) if isinstance(v, torch.Tensor) else v for k, v in options.items()}


def ball(kind):
    image, weight = torch.rand(SHAPE), torch.randn(SHAPE[-1]).exp()
    box = {"lower": -image, "upper": 1 - image}
    return {"dim": (1, 2)} | {
        "plain": {},
        "box": box,
        "weights": {"weight": weight * (torch.rand(SHAPE[-1]) > 0.01)},
        "both": box | {"weight": weight},
        "numbers": {"weight": 0.1, "lower": -0.3},
        "groups": {"group_dim": 1, "weight": weight},
        "groups in a box": box | {"group_dim": 1},
    }[kind]


KINDS = ["plain", "box", "weights", "both", "numbers", "groups", "groups in a box"]


def test_the_device_refuses_what_a_gpu_refuses_and_counts(device):
    with counted() as counts:
        ones = torch.ones(3).to(device)
        assert (ones + ones)[1:].tolist() == [2, 2]
    assert (counts.calls, counts.waits, counts.bytes_to_host, counts.uploads) == (3, 1, 8, 1)
    with pytest.raises(RuntimeError, match="found one on the CPU"):
        ones + torch.ones(3)


@pytest.mark.parametrize("p", [0, 0.2, 0.5, 0.9, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_results_equal_the_cpus(device, kind, p):
    options = ball(kind)
    shares = torch.tensor([0, 1e-5, 0.004, 0.02, 0.15, 2])
    for name, make in INPUTS.items():
        y = make(0.4 * torch.randn(SHAPE))
        gamma = (cost(y.flatten(1), p) * shares).float()
        found = project(y.to(device), p, gamma.to(device), **to(device, options))
        assert found.device == device
        expected = project(y, p, gamma, **options)
        torch.testing.assert_close(found.cpu(), expected, rtol=3e-7, atol=0, msg=name)


@pytest.mark.parametrize("kind", ["plain", "box", "groups"])
def test_awkward_rows_and_their_reports(device, kind):
    y, options = torch.randn(SHAPE), ball(kind)
    y[0, 1, 7], y[1, 2, 200] = math.nan, -math.inf
    y[2] = project(y, 0.5, 6.0, **options)[2]  # On the boundary.
    y[3] *= (6 / cost(y[3].flatten(), 0.5)).float() ** 2  # Dense, and a close call.
    y[4] *= 1e-12
    x = project(y.to(device), 0.5, 6.0, **to(device, options))
    torch.testing.assert_close(x.cpu(), project(y, 0.5, 6.0, **options), equal_nan=True)
    found = solve(y.to(device), 0.5, 6.0, **to(device, options))
    assert {field.device for field in found} == {device}
    expected = solve(y, 0.5, 6.0, **options)
    torch.testing.assert_close(
        [field.cpu() for field in found], list(expected), equal_nan=True, check_dtype=False
    )


@pytest.mark.parametrize(
    "options",
    [
        {"p": 2, "gamma": 3.0},
        {"p": math.inf, "max_norm": 0.3},
        {"p": math.inf, "max_norm": 0.3, "group_dim": 1, "upper": 0.1},
        {"p": torch.tensor([0, 0.3, 1, 0.8, 1.5, math.inf]), "max_norm": 9.0},
        {"p": torch.tensor([0, 0.3, 1, 0.8, 0.5, 0.1]), "gamma": 9.0, "lower": -0.5},
        {"p": 0.5, "gamma": 3.0, "init": "paper"},
        {"p": 0.5, "gamma": 3.0, "init": torch.ones(300)},
        {"p": 0.5, "gamma": 3.0, "upper": 0.4, "exact": True},
    ],
)
def test_the_other_options(device, options):
    y = torch.randn(SHAPE)
    found = LpBall(dim=(1, 2), **options).to(device)(y.to(device))
    torch.testing.assert_close(found.cpu(), project(y, dim=(1, 2), **options))


def test_complex_input_and_the_other_functions(device):
    y = torch.randn(4, 2000, dtype=torch.complex64)
    calls = [lambda y: project(y, 0.5, 9.0), lambda y: prox(y, 0.5, 0.4), lambda y: lp_cost(y, 0.3)]
    for call in calls:
        for values in (y, y.real):
            torch.testing.assert_close(call(values.to(device)).cpu(), call(values))
    short = y.real[:, :9]
    assert torch.equal(irbp(short.to(device), 0.5, 2.0).x.cpu(), irbp(short, 0.5, 2.0).x)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_equal_the_cpus(device, kind):
    arguments = ball(kind) | {"y": torch.randn(SHAPE), "p": torch.tensor(0.6)}
    arguments["gamma"] = torch.tensor([2, 4, 8, 16, 32, 1e5])

    def gradients(arguments):
        leaves = [v.requires_grad_() for v in arguments.values() if isinstance(v, torch.Tensor)]
        return [g.cpu() for g in torch.autograd.grad(project(**arguments).sin().sum(), leaves)]

    found = gradients(to(device, arguments))
    torch.testing.assert_close(found, gradients(arguments), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 0.25}, "lower must be at most 0, got 0.25"),
        ({"upper": math.nan}, "upper must be at least 0, got nan"),
        ({"weight": -2.0}, "weight must be at least 0, got -2"),
        ({"weight": math.inf}, "weight must be finite"),
    ],
)
def test_a_bad_value_is_found_where_no_entry_is_kept(device, options, message):
    y = torch.randn(2, 4000).index_fill(1, torch.tensor(17), 0)
    ((name, bad),) = options.items()
    values = torch.full((4000,), -1.0 if name == "lower" else 1.0)
    values[17] = bad
    with pytest.raises(ValueError, match=message):
        project(y.to(device), 0.5, 3.0, **{name: values.to(device)})


@pytest.mark.parametrize(
    ("shape", "boxed", "calls"),
    [
        ((16, 3072), False, 40),
        ((16, 3072), True, 60),
        ((1, 200_000), False, 40),
        ((64, 256), False, 40),
    ],
)
def test_the_work_when_one_entry_in_a_hundred_survives(device, shape, boxed, calls):
    y, image = 0.3 * torch.randn(shape), torch.rand(shape)
    box = {"lower": -image, "upper": 1 - image} if boxed else {}
    gamma = 0.0075 * shape[1]
    y, box = y.to(device).requires_grad_(), to(device, box)
    with counted() as forward:
        x = project(y, 0.5, gamma, **box)
    with counted() as backward:
        x.sum().backward()
    assert 0.008 < (x != 0).float().mean().item() < 0.013
    assert forward.calls <= calls
    assert forward.waits <= 3
    assert forward.bytes_to_host <= y.nbytes / 10
    assert backward.waits == 0


def test_under_a_default_device_and_deterministic_algorithms(device):
    y, options = torch.randn(SHAPE), ball("both")
    expected = project(y, 0.5, 5.0, **options)
    torch.use_deterministic_algorithms(True)
    try:
        with device:
            found = project(y.to(device), 0.5, 5.0, **to(device, options))
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(found.cpu(), expected)


def test_the_operator_is_kept_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.torch_lpball.project_rows.default.tags
