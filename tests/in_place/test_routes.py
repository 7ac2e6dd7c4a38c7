"""Every route of `project_in_place`, on the kernels, in torch and on the emulated device.

The references are `project`, which takes none of these routes, and a stable sort.
"""

import contextlib

import pytest
import torch
from emulated import can_emulate, emulated_device

from torch_lpball import backend, project, prox
from torch_lpball.core.in_place import (
    Ball,
    NotFinite,
    check_finite,
    cuts,
    lines,
    measure_rows,
    project_in_place,
    routes,
    writing,
)


@pytest.fixture(params=["kernels", "torch", "device"])
def where(request, monkeypatch):
    """The device. Every ball is screened or summarised, and large tensors span several sheets."""
    monkeypatch.setattr(routes, "SCREEN_FROM", 0)
    monkeypatch.setattr(lines, "SHEET", 3 * lines.LINE)
    if request.param == "device" and not can_emulate():
        pytest.skip("this torch cannot set up a device from Python")
    with contextlib.ExitStack() as stack:
        stack.enter_context(backend("torch" if request.param == "torch" else "auto"))
        away = request.param == "device"
        yield stack.enter_context(emulated_device(float64=False)) if away else torch.device("cpu")


def projected(tensor, where, p, size, by_row=False, **options):
    """A matrix's projection as one ball over its two halves, or as a ball for each row."""
    parts = [part.to(where, copy=True) for part in tensor.chunk(1 if by_row else 2)]
    project_in_place([Ball(parts, size, by_row=by_row)], p, **options)
    return torch.cat([part.cpu() for part in parts])


def nearest(*args, **options):
    with backend("auto"):
        return project(*args, **options)


def cost(tensor, p, dim=None):
    return (tensor.double().abs().pow(p) * (tensor != 0)).sum(dim)


SHAPE = 50, 601
POINTS = {
    "normal": lambda: torch.randn(SHAPE),
    "heavy tails": lambda: torch.randn(SHAPE) ** 7,
    "few values": lambda: (3 * torch.randn(SHAPE)).round(),
    "all equal": lambda: torch.full(SHAPE, -0.3),
    "nearly equal": lambda: 1 + 1e-5 * torch.rand(SHAPE),
    "mostly zero": lambda: torch.randn(SHAPE) * (torch.rand(SHAPE) < 0.01),
    "far below one entry": lambda: (1e-12 * torch.randn(SHAPE)).index_fill_(1, torch.tensor(7), 2),
    "tiny": lambda: 1e-33 * torch.randn(SHAPE),
    "huge": lambda: 3e38 * torch.rand(SHAPE),
}


@pytest.mark.parametrize("kind", POINTS)
def test_a_budget_gives_the_nearest_point(where, kind):
    y = POINTS[kind]()
    for p, share in ((0.05, 0.3), (0.5, 1e-4), (0.5, 0.1), (0.5, 0.999), (0.99, 0.01), (1, 0.2)):
        gamma = share * cost(y, p).item()
        x, expected = projected(y, where, p, gamma), nearest(y.double(), p, gamma, dim=None)
        assert cost(x, p) <= gamma * (1 + 1e-12)
        assert ((x - expected).abs() <= 2e-6 * y.abs()).all()


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("kind", POINTS)
def test_a_count_keeps_the_largest_and_shrinks_them_as_prox_does(where, kind, by_row):
    y = POINTS[kind]()
    rows = y if by_row else y.view(1, -1)
    magnitudes, order = rows.double().abs().sort(descending=True, stable=True)
    for p, share in ((0, 0.5), (0.6, 0.004), (0.6, 0.9), (1, 0.1)):
        count = round(share * rows.shape[1])
        x = projected(y, where, p, count * len(rows), by_row, counted=True).view(rows.shape)
        kept = torch.zeros(rows.shape).scatter_(1, order[:, :count], 1).bool() & (rows != 0)
        assert torch.equal(x != 0, kept)
        threshold, least = magnitudes[:, count, None] * (1 - 1e-9), 2 * (1 - p) / (2 - p)
        expected = prox(rows.double(), p, (1 - least / 2) * least ** (1 - p) * threshold ** (2 - p))
        assert ((x - expected * kept).abs() <= 2e-6 * rows.abs()).all()


@pytest.mark.parametrize("p", [0, 0.3, 1, 2, 3])
def test_each_row_may_have_its_own_budget(where, p):
    y = torch.randn(30, 500)
    y[3], y[4] = 0, y[4].round()
    gammas = torch.linspace(0, 12, 30, dtype=torch.float64)
    x = projected(y, where, p, gammas, by_row=True)
    assert (cost(x, p, dim=1) <= gammas * (1 + 1e-12)).all()
    torch.testing.assert_close(x, nearest(y, p, gammas), rtol=2e-6, atol=1e-7)


@pytest.mark.parametrize(("p", "options"), [(0.5, {}), (1, {}), (2, {}), (0.5, {"counted": True})])
def test_a_point_that_meets_its_target_does_not_move(where, p, options):
    y = torch.randn(SHAPE)
    if not options:
        assert torch.equal(projected(y, where, p, cost(y, p).item() * (1 + 1e-11)), y)
    once = projected(y, where, p, 3000, **options)
    assert torch.equal(projected(once, where, p, 3000, **options), once)


def test_a_point_just_outside_is_brought_in(where):
    y = torch.randn(SHAPE)
    for excess in (1e-11, 1e-9, 1e-7):
        gamma = cost(y, 0.5).item() * (1 - excess)
        assert (
            gamma * (1 - 1e-6) < cost(projected(y, where, 0.5, gamma), 0.5) <= gamma * (1 + 1e-12)
        )


@pytest.mark.parametrize("p", [0, 0.5, 2])
def test_no_budget_and_no_limit(where, p):
    y = torch.randn(SHAPE)
    assert not projected(y, where, p, 0).any()
    assert torch.equal(projected(y, where, p, float("inf")), y)


def test_the_audit_mends_results_that_are_too_large(where, monkeypatch):
    exact = cuts.threshold_at
    monkeypatch.setattr(cuts, "threshold_at", lambda *args: 0.99 * exact(*args))
    y = torch.randn(SHAPE)
    x, remainder = y.to(where, copy=True), torch.zeros(SHAPE).to(where)
    project_in_place([Ball([x], 3000, [remainder], [1])], 0.5)
    assert 2999.99 < cost(x.cpu(), 0.5) <= 3000
    torch.testing.assert_close((x + remainder).cpu(), y)


def test_a_window_that_is_too_narrow_is_widened(where, monkeypatch):
    monkeypatch.setattr(cuts, "SPARE", 1)
    widened, widen = [], cuts.BudgetSearch.widen
    monkeypatch.setattr(cuts.BudgetSearch, "widen", lambda self: widened.append(widen(self)))
    y = torch.tensor([[1.1, 1.05], [1.02, 1.0]])
    for gamma in torch.linspace(1, 4, 20).tolist():
        expected = nearest(y, 0.5, gamma, dim=None)
        torch.testing.assert_close(projected(y, where, 0.5, gamma), expected, rtol=1e-5, atol=1e-6)
    assert widened


@pytest.mark.parametrize("counted", [False, True])
def test_any_layout_and_carry_give_the_same_point(where, counted):
    y, carried, carries = torch.randn(3, 20, 9, 4, 5), torch.randn(3, 20, 9, 4, 5), [0, 0.5, 1]
    points = torch.cat([(y[i] + carries[i] * carried[i]).flatten() for i in range(3)])
    last = {"memory_format": torch.channels_last, "copy": True}
    tensors = [y[0].to(where, **last), y[1].to(where, **last), y[2].mT.contiguous().to(where).mT]
    remainders = [carried[0].to(where, **last), *carried[1:].to(where, copy=True)]
    project_in_place([Ball(tensors, 900, remainders, carries)], 0.5, counted=counted)
    x, rest = (torch.cat([t.cpu().flatten() for t in own]) for own in (tensors, remainders))
    torch.testing.assert_close(x, projected(points, "cpu", 0.5, 900, counted=counted))
    torch.testing.assert_close(x + rest, points)


@pytest.mark.parametrize("spread", [0, 1])
def test_a_tensor_that_would_starve_keeps_its_floor(where, spread):
    shapes_and_scales = ((20, 30), 0.01), ((50, 60), 1), ((5, 2), 0.01), ((30, 40), 1)
    points = [(1 + spread * torch.randn(shape)) * scale for shape, scale in shapes_and_scales]

    def nonzeros(tensors, size):
        project_in_place([Ball(tensors, size, floors=[40, 40, 20, 40])], 0.5, counted=True)
        return [tensor.count_nonzero().item() for tensor in tensors]

    tensors = [point.to(where, copy=True) for point in points]
    counts = nonzeros(tensors, 500)
    assert (counts[0], counts[2], sum(counts)) == (40, 10, 500)
    assert min(counts[1], counts[3]) >= 40
    torch.testing.assert_close(tensors[0].cpu(), projected(points[0], "cpu", 0.5, 40, counted=True))
    before = [tensor.clone() for tensor in tensors]
    assert nonzeros(tensors, 500) == counts
    assert all(map(torch.equal, tensors, before))
    assert sum(nonzeros([point.to(where, copy=True) for point in points], 4700)) == 4700


def test_a_ball_may_span_devices(where):
    y = torch.randn(SHAPE)
    parts = [y[:20].clone(), y[20:].to(where, copy=True)]
    project_in_place([Ball(parts, 2000)], 0.5)
    torch.testing.assert_close(
        torch.cat([parts[0], parts[1].cpu()]), nearest(y, 0.5, 2000, dim=None)
    )


HALVES = [torch.bfloat16, torch.float16]
SCOPES = [{}, {"by_row": True}, {"structured": True}]


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("options", SCOPES)
def test_half_precision_is_in_the_ball_and_nearer_than_truncation(where, dtype, options):
    y = torch.randn(SHAPE).to(dtype)

    def costs(x):
        units = x.double().norm(dim=1) if "structured" in options else x
        return cost(units, 0.5, dim=1 if "by_row" in options else None)

    gamma = 0.4 * costs(y).mean().item()
    exact = projected(y.float(), "cpu", 0.5, gamma, **options)
    x, truncated = (projected(y, where, 0.5, gamma, truncate=t, **options) for t in (False, True))
    assert (costs(x) <= gamma * (1 + 1e-12)).all()
    assert (truncated.abs() <= exact.abs()).all()
    assert (x - exact).norm() < 0.6 * (truncated - exact).norm()


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("options", SCOPES)
def test_bfloat16_does_not_decay_under_small_steps(where, counted, options):
    size = 1000 if counted else 3 if "by_row" in options else 12 if options else 150
    x = start = projected(
        (torch.randn(50, 40) / 6).bfloat16(), where, 0.5, size, counted=counted, **options
    )
    for _ in range(12):  # Truncation would lose half a per cent at each.
        x = projected(x + 1e-5 * torch.randn_like(x), where, 0.5, size, counted=counted, **options)
    assert x.float().norm() > 0.99 * start.float().norm()


def test_no_float16_survivor_underflows(where):
    y = torch.full((10, 10), 1e-3, dtype=torch.float16)
    assert projected(y, where, 1, 30, counted=True).count_nonzero() == 30


@pytest.mark.parametrize("value", [float("nan"), -float("inf")])
def test_a_value_that_is_not_finite_stops_all_before_any_change(where, value):
    tensors = [torch.randn(SHAPE), torch.randn(SHAPE).bfloat16(), torch.randn(SHAPE)]
    tensors[1][-1, -1] = value
    moved = [tensor.to(where, copy=True) for tensor in tensors]
    balls = [Ball(moved[:1], 1, by_row=True), Ball(moved[1:], 1)]
    for attempt in (lambda: project_in_place(balls, 0.5), lambda: check_finite(moved)):
        with pytest.raises(NotFinite) as raised:
            attempt()
        assert raised.value.index == 1
    torch.testing.assert_close([t.cpu() for t in moved], tensors, rtol=0, atol=0, equal_nan=True)


def test_an_interrupted_projection_loses_no_weights(where, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = torch.randn(300, 300)
    weight = before.to(where, copy=True)
    monkeypatch.setattr(writing, "shrink", interrupt)
    with pytest.raises(KeyboardInterrupt):
        project_in_place([Ball([weight], 9000)], 0.5, counted=True)
    assert torch.equal(weight.cpu(), before)


def test_autograd_learns_that_the_kernels_wrote():
    weight = torch.randn(5, 5, requires_grad=True)
    loss = weight.square().sum()
    project_in_place([Ball([weight], 3)], 0.5, counted=True)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("p", [0, 0.5, 3])
def test_rows_are_measured(where, p):
    tensors = [torch.randn(40, 30, 20).relu(), torch.randn(7).relu().bfloat16(), torch.tensor(2.0)]
    for structured in (False, True):
        measures = measure_rows([tensor.to(where) for tensor in tensors], p, structured)
        for tensor, (costs, nonzeros) in zip(tensors, measures, strict=True):
            rows = tensor.double().reshape(len(costs), -1)
            units = rows.norm(dim=1, keepdim=True) if structured else rows
            torch.testing.assert_close(costs, cost(units, p, dim=1), rtol=1e-11, atol=0)
            assert nonzeros.tolist() == rows.count_nonzero(dim=1).tolist()
