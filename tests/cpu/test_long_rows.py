"""Rows that are long or crowded take shortcuts, which must not change the result."""

import math

import numpy as np
import pytest
import torch
from reference import cost, objective

from torch_lpball import backend, project
from torch_lpball.cpu.bridge import start as bridge
from torch_lpball.cpu.long_row import project_long_row

SHAPES = {
    "gaussian": lambda y: y,
    "heavy tails": lambda y: y / y.roll(1),
    "mostly zeros": lambda y: y * (y.abs() > 2.5),
    "sorted": lambda y: y.sort().values,
    "equal": lambda y: 0.7 * y.sign(),
    "few values": lambda y: y.round(),
    "nearly equal": lambda y: y.sign() + 1e-5 * y,
}


def assert_same_projection(x, expected, y, p, gamma):
    assert (cost(x, p) <= gamma * (1 + 1e-12)).all()
    rtol = 1e-10 if y.dtype == torch.float64 else 1e-5
    torch.testing.assert_close(objective(x, y), objective(expected, y), rtol=rtol, atol=0)
    assert torch.equal(x != 0, expected != 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_summary_of_a_long_row_agrees_with_the_ordinary_kernel(shape, dtype):
    y = shape(torch.randn(100_000, dtype=dtype))
    for p, share in ((0.1, 0.3), (0.5, 1e-5), (0.5, 0.0101), (0.5, 0.999), (0.95, 0.5)):
        gamma, x = share * float(cost(y, p)), torch.empty_like(y)
        assert not math.isnan(project_long_row(y.numpy(), p, gamma, x.numpy()))
        assert_same_projection(x, project(y, p, gamma), y, p, gamma)


def test_long_rows_that_the_summary_declines_go_to_the_ordinary_kernel(monkeypatch):
    y = torch.randn(6, 5000)
    y[1], y[2], y[3, 7] = 0, 1e-9 * y[1], np.nan
    y[4] = project(y[4], 0.5, 50.0)
    gamma = torch.tensor([900, 50, 50, 50, 50, 0])
    expected = project(y, 0.5, gamma)
    monkeypatch.setattr(bridge, "LONG_ROW", 5000)
    torch.testing.assert_close(project(y, 0.5, gamma), expected, equal_nan=True)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_histogram_screen_agrees_with_a_sort(shape):
    y = shape(torch.randn(6, 3072, dtype=torch.float64))
    p = torch.tensor([0.1, 0.5, 0.9] * 2, dtype=torch.float64)
    gamma = cost(y, p[:, None]) * torch.tensor([0.0101] * 3 + [0.6] * 3)
    with backend("torch"):
        expected = project(y, p, gamma)
    assert_same_projection(project(y, p, gamma), expected, y, p[:, None], gamma)
