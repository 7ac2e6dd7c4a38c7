"""The projection under each way in which PyTorch calls a function."""

import io

import pytest
import torch

import torch_lpball
from torch_lpball import LpBall, lp_cost, project, prox, solve

DEVICES = [
    pytest.param(name, marks=pytest.mark.skipif(not present, reason=f"no {name} device"))
    for name, present in [("cuda", torch.cuda.is_available()), ("mps", torch.mps.is_available())]
]
CALLS = {
    "plain": lambda y, g: project(y, 0.5, g),
    "box": lambda y, g: project(y, 0.7, g, dim=(0, 1), weight=2.0, lower=-0.5, upper=0.4),
    "groups": lambda y, g: project(y, 0.5, max_norm=g, dim=None, group_dim=0),
    "groups in a box": lambda y, g: project(y, 0.5, g, dim=None, group_dim=0, upper=0.7),
    "exact": lambda y, g: project(y, 0.5, g, lower=-0.6, exact=True),
    "convex": lambda y, g: project(y, 3, max_norm=g / 4) + project(y, torch.inf, max_norm=g / 4),
    "solve": lambda y, g: solve(y, 0.5, g).x,
    "others": lambda y, g: prox(y, 0.5, g / 9) + lp_cost(y, 0.5)[:, None],
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def value_and_grads(call, y, gamma):
    y, gamma = y.clone().requires_grad_(), gamma.clone().requires_grad_()
    x = call(y, gamma)
    return x, torch.autograd.grad(x.sin().sum(), (y, gamma))


@each_call
def test_vmap_of_values_and_of_gradients(call):
    y, gamma = torch.randn(4, 3, 8), 2 + torch.rand(3)
    expected = [value_and_grads(call, y[:, i], gamma[i]) for i in range(3)]
    found = torch.vmap(call, (1, 0))(y, gamma)
    grads = torch.vmap(torch.func.grad(lambda *a: call(*a).sin().sum(), (0, 1)), (1, 0))(y, gamma)
    torch.testing.assert_close([(found[i], (grads[0][i], grads[1][i])) for i in range(3)], expected)
    torch.testing.assert_close(torch.vmap(call, (None, 0))(y[:, 0], gamma)[0], found[0])


@each_call
def test_compiles_as_one_graph(call):
    y, gamma = torch.randn(4, 8), torch.tensor(2.5)
    compiled = torch.compile(call, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(value_and_grads(compiled, y, gamma), value_and_grads(call, y, gamma))


def test_compiles_with_changing_shapes_and_numbers():
    compiled = torch.compile(project, fullgraph=True, backend="aot_eager")
    for rows, gamma in ((2, 1.0), (3, 1.5), (5, 2.0)):
        y = torch.randn(rows, rows + 4)
        assert torch.equal(compiled(y, 0.5, gamma), project(y, 0.5, gamma))


def test_export_survives_saving_and_another_batch_size():
    model = torch.nn.Sequential(torch.nn.Linear(5, 9), LpBall(0.5, 1.0, learn_gamma=True))
    shapes, file = [{0: torch.export.Dim("batch")}], io.BytesIO()
    torch.export.save(torch.export.export(model, (torch.randn(3, 5),), dynamic_shapes=shapes), file)
    y = torch.randn(7, 5)
    torch.testing.assert_close(torch.export.load(file).module()(y), model(y))


@pytest.mark.parametrize(
    ("call", "dtype"),
    [
        (CALLS["groups"], torch.float32),
        (CALLS["groups in a box"], torch.bfloat16),
        (CALLS["convex"], torch.float32),
        (CALLS["others"], torch.float32),
    ],
)
def test_gradients_survive_the_decomposition_of_an_exported_program(call, dtype):
    class Layer(torch.nn.Module):
        def forward(self, y, gamma):
            return call(y, gamma)

    y, gamma = torch.randn(4, 8).to(dtype), torch.tensor(2.5)
    decomposed = torch.export.export(Layer(), (y, gamma)).run_decompositions().module()
    expected = value_and_grads(call, y, gamma)
    assert all(grad.any() for grad in expected[1])
    torch.testing.assert_close(value_and_grads(decomposed, y, gamma), expected)


def test_forward_mode_through_an_exported_program_is_refused_rather_than_zero():
    y = torch.randn(3, 5)
    exported = torch.export.export(LpBall(0.5, 1.0), (y,)).module()
    with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
        torch.func.jvp(exported, (y,), (y,))


@pytest.mark.parametrize("boxed", [False, True])
def test_opcheck(boxed):
    y = torch.randn(3, 6, requires_grad=True)
    p, gamma = (torch.full((3,), v, dtype=torch.float64, requires_grad=True) for v in (0.5, 2.0))
    box = (-torch.rand(3, 6), torch.rand(3, 6)) if boxed else (None, None)
    arguments = y, p, gamma, None, *box, None, None, None, 1e-6, 100
    report = torch.library.opcheck(torch.ops.torch_lpball.project_rows.default, arguments)
    assert set(report.values()) == {"SUCCESS"}


@each_call
def test_modes_of_autograd_and_autocast_change_nothing(call):
    y, gamma = torch.randn(4, 8, requires_grad=True), torch.tensor(2.5)
    expected = call(y, gamma)
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu", torch.bfloat16)):
        with mode:
            assert torch.equal(call(y, gamma), expected)


@each_call
def test_meta_tensors(call):
    y = torch.empty(4, 8, device="meta", dtype=torch.float16)
    x, (grad, _) = value_and_grads(call, y, torch.empty((), device="meta"))
    assert [(t.shape, t.dtype, t.device) for t in (x, grad)] == [(y.shape, y.dtype, y.device)] * 2


@each_call
def test_no_tensor_is_made_on_the_default_device(call, each_backend):
    y, gamma = torch.randn(4, 8), torch.tensor(2.5)
    expected = value_and_grads(call, y, gamma), project(y, 0.5, 2.0, init="paper")
    with torch.device("meta"):
        found = value_and_grads(call, y, gamma), project(y, 0.5, 2.0, init="paper")
    torch.testing.assert_close(found, expected)


@each_call
@pytest.mark.parametrize("device", DEVICES)
def test_other_devices_agree_with_the_cpu(call, device):
    y, gamma = torch.randn(4, 8), torch.tensor(2.5)
    found = value_and_grads(call, y.to(device), gamma.to(device))
    assert found[0].device.type == device
    torch.testing.assert_close(found, value_and_grads(call, y, gamma), check_device=False)


def test_the_result_can_be_changed_in_place():
    y = torch.randn(2, 5, requires_grad=True)
    x = torch_lpball.LpBallProjection.apply(y, 0.5, 1.0)
    assert torch.equal(x.mul_(2), 2 * project(y, 0.5, 1.0))
