"""Awkward, extreme and wrong input."""

import math

import numpy as np
import pytest
import torch
from reference import cost

from torch_lpball import backend, irbp, lp_cost, project, prox, solve

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]


def same_bits(a, b):
    return torch.equal(a.contiguous().view(torch.uint8), b.contiguous().view(torch.uint8))


@pytest.mark.parametrize("p", [0.5, 1])
@pytest.mark.parametrize(
    ("y", "dtype"),
    [
        ([1.4e8, 1.6e8], torch.float32),
        ([1e-45, 3e38], torch.float32),
        ([1e300, 2e300], torch.double),
    ],
)
def test_the_budget_is_not_lost_beside_huge_entries(y, dtype, p, each_backend):
    assert project(torch.tensor(y, dtype=dtype), p, 1.0).tolist() == [0, 1]


def test_the_budget_is_not_lost_beside_a_huge_entry_at_its_bound(each_backend):
    y = torch.tensor([1e30, 3.0, 0.5], dtype=torch.float64)
    for p, gamma in ((0.5, 2.0), (1, 2.0), (0, 2)):
        x = project(y, p, gamma, upper=torch.tensor([1.0, 1.0, 9.0]))
        assert x.tolist() == pytest.approx([1, 1, 0], abs=1e-12)


@pytest.mark.parametrize("p", [0, 0.05, 0.5, 0.95, 1, 1.5, 2])
@pytest.mark.parametrize("dtype", DTYPES)
def test_magnitudes_over_the_whole_range_of_a_dtype(dtype, p, each_backend):
    info = torch.finfo(dtype)
    least, most = math.log2(info.tiny) + math.log2(info.eps), math.log2(info.max) - 1
    centre = least + (most - least) * torch.rand(60, 1, dtype=torch.float64)
    spread = (most - least) * torch.rand(60, 1) ** 6
    y = torch.exp2((centre + spread * torch.randn(60, 8)).clamp(least, most)).to(dtype)
    gamma = cost(y, p) * torch.rand(60) ** 3
    y, gamma = (t[(gamma > 1e-290) & (gamma < math.inf)] for t in (y, gamma))
    x = project(y, p, gamma)
    assert x.dtype == dtype
    assert ((x >= 0) & (x <= y)).all()
    assert (cost(x, p) <= gamma * (1 + 1e-12)).all()
    assert same_bits(project(x, p, gamma), x)


@pytest.mark.parametrize("p", [0.1, 0.5, 1, 3])
@pytest.mark.parametrize("exponent", [-300, -100, 100, 300])
def test_scale_makes_no_difference(p, exponent, each_backend):
    y, scale = torch.randn(10, 30, dtype=torch.float64), 10.0**exponent
    x = project(scale * y, p, max_norm=scale * 3 ** (1 / p))
    torch.testing.assert_close(x / scale, project(y, p, 3.0), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("init", ["dual", "paper"])
def test_rows_inside_come_back_bit_for_bit(init, each_backend):
    y = torch.tensor([[0.04, -0.09], [0, -0.0], [4, 0]])
    x = project(y, 0.5, 1.0, init=init)
    assert same_bits(x[:2], y[:2])
    assert x[2].tolist() == pytest.approx([1, 0], abs=0 if init == "dual" else 1e-5)


@pytest.mark.parametrize("p", [0, 0.5, 1, 2])
@pytest.mark.parametrize("options", [{}, {"lower": -5, "upper": 5}, {"init": "paper"}])
def test_a_row_that_is_not_finite_spoils_only_itself(p, options, each_backend):
    y = torch.tensor([[3, 1], [math.nan, 1], [-math.inf, 1]])
    solution = solve(y, p, 1.0, **options)
    assert torch.equal(solution.x[0], project(y[0], p, 1.0, **options))
    assert solution.x[1:].isnan().all()
    assert solution.converged.tolist() == [True, False, False]


def test_intermediate_overflow_does_not_reach_the_result():
    def doubles(*values):
        return torch.tensor(values, dtype=torch.float64)

    assert project(doubles(1e7), 50, 1e300, weight=1e-20).item() == pytest.approx(10**6.4)
    assert project(doubles(*[1e308] * 4), 2, max_norm=1.0).tolist() == [0.5] * 4
    assert lp_cost(doubles(1e200, 1), 2, weight=doubles(0, 1)) == 1
    assert prox(doubles(1e308), 0, 1e308) == 1e308
    assert lp_cost(doubles(math.nan, 1), 0).isnan()


def test_l1_shrinks_and_does_not_rescale(each_backend):
    assert project(torch.tensor([3.0, 1.0]), 1, 1.0).tolist() == [1, 0]


def test_ties_keep_the_lower_index(each_backend):
    assert project(torch.tensor([1.0, 1.0]), 0.5, 1.0).tolist() == [1, 0]
    y = torch.ones(2000)
    y[1500] = 2
    kept = project(y, 0.5, 9.0).nonzero()[:, 0].tolist()
    assert kept == [*range(len(kept) - 1), 1500]


@pytest.mark.parametrize("zeros", [0, 999_000])
def test_a_million_equal_entries_share_the_budget_in_the_best_way(zeros):
    y, gamma = torch.ones(1_000_000, dtype=torch.float64), 300.3
    y[:zeros] = 0
    x = project(y, 0.5, gamma)
    sizes = torch.arange(301, 1000, dtype=torch.float64)
    values = (gamma / sizes) ** 2
    best = (sizes * values * (1 - values / 2)).argmax()
    expected = torch.zeros_like(y)
    expected[zeros : zeros + int(sizes[best])] = values[best]
    torch.testing.assert_close(x, expected)


@pytest.mark.parametrize("p", [0.1, 0.5, 1])
def test_a_thousand_float32_rows_are_in_the_ball_and_stay_there(p):
    y = torch.randn(1000, 3072)
    gamma = cost(y, p) * torch.rand(1000) ** 3
    x = project(y, p, gamma)
    spent = cost(x, p) / gamma
    assert (spent <= 1 + 1e-12).all()
    assert spent.median() > 1 - 1e-6
    assert same_bits(project(x, p, gamma), x)


@pytest.mark.parametrize("dtype", DTYPES[:3])
def test_narrow_dtypes_stay_within_bounds_that_they_cannot_represent(dtype, each_backend):
    y = torch.randn(20, 100).to(dtype)
    with torch.autocast("cpu", torch.bfloat16):
        x = project(y, 0.5, 3.3, lower=-0.1, upper=torch.tensor(0.3, dtype=torch.float64))
    assert x.dtype == dtype
    assert -0.1 <= x.double().min() < -0.099
    assert 0.298 < x.double().max() <= 0.3
    assert (cost(x, 0.5) <= 3.3 * (1 + 1e-12)).all()


@pytest.mark.parametrize("p", [0.25, 0.5, 0.75])
def test_a_result_that_float32_can_hold_is_not_rounded_down(p):
    kept = torch.arange(1.0, 200.0)
    y = torch.stack([1.125 * kept, torch.zeros_like(kept)], dim=1)
    assert torch.equal(project(y, p, kept.double() ** p)[:, 0], kept)


def test_a_vector_of_gammas_is_one_for_each_row():
    y = 10 * torch.eye(3)
    assert project(y, 0.5, torch.tensor([1, 2, 3])).tolist() == [[1, 0, 0], [0, 4, 0], [0, 0, 9]]


@pytest.mark.parametrize("p", [0, 0.5, 1, 2])
def test_degenerate_sizes(p, each_backend):
    y = torch.randn(3, 4)
    assert torch.equal(project(y, p, 0), torch.zeros(3, 4))
    assert same_bits(project(y, p, math.inf), y)
    for shape in ((0, 4), (3, 0)):
        empty = torch.ones(shape, requires_grad=True)
        solution = solve(empty, p, 1.0)
        assert solution.x.shape == torch.autograd.grad(solution.x.sum(), empty)[0].shape == shape
        assert solution.converged.shape == lp_cost(empty, p).shape == shape[:1]
        assert irbp(empty, 0.5, 1.0).x.shape == shape
    if p:
        torch.testing.assert_close(project(3 * y[..., None], p, 1)[..., 0], (3 * y).clamp(-1, 1))
        assert project(torch.tensor(-3.0), p, 1) == -1


def test_memory_layout_makes_no_difference(each_backend):
    y = torch.randn(4, 3, 5, 5)
    expanded = y[:1].expand(4, -1, -1, -1)
    for view in (y.transpose(1, 3), y.to(memory_format=torch.channels_last), expanded, y[..., ::2]):
        before = view.clone()
        expected = project(view.contiguous().flatten(1), 0.5, 4.0).view(view.shape)
        assert torch.equal(project(view, 0.5, 4.0, dim=(1, 2, 3)), expected)
        assert torch.equal(view, before)


def test_dim_chooses_the_ball_and_leaves_the_batch():
    y, gamma = torch.randn(2, 3, 4, 5), 1 + torch.rand(2, 4)
    solution = solve(y, 0.5, gamma, dim=(-1, 1))
    assert solution.gap.shape == (2, 4)
    assert torch.equal(solution.x[1, :, 2], project(y[1, :, 2], 0.5, gamma[1, 2], dim=None))


def test_a_result_never_shares_memory_with_its_input(each_backend):
    y = torch.zeros(2, 3)
    for x in (project(y, 0.5, 1.0), project(y, 2, 1.0), irbp(y, 0.5, 1.0).x, prox(y, 0.5, 0)):
        x += 1
    assert not y.any()


@pytest.mark.parametrize("dtype", ["float16", "float32", ">f8"])
def test_numpy_in_gives_numpy_out(dtype):
    y = np.array([[0.5, -9], [4, 0]], dtype=dtype)[:, ::-1]
    y.flags.writeable = False
    x = project(y, np.float32(0.5), np.array([2, 1]))
    assert x.dtype == y.dtype.newbyteorder("=")
    assert x.tolist() == [[-4, 0], [0, 1]]
    results = [*solve(y, 0.5, 1.0), lp_cost(y, 0.5), prox(y, 0.5, 1.0)]
    assert all(isinstance(result, np.ndarray) for result in results)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": torch.ones(2, 3).long()}, TypeError, r"y must .* torch.int64; .*\.float\(\)"),
        ({"y": torch.ones(2, 3).cfloat(), "upper": 1}, ValueError, "complex y cannot have lower"),
        ({"y": np.ma.masked_equal([1.0, 2.0], 2)}, TypeError, "y has masked entries"),
        ({"exact": "yes"}, TypeError, "exact must be True or False"),
        ({"y": [1.0, 2.0]}, TypeError, "y must be a tensor or a NumPy array, got list"),
        ({"y": torch.eye(3).to_sparse()}, TypeError, "y must be dense"),
        ({"p": -0.5}, ValueError, "p must be at least 0, got -0.5"),
        ({"p": torch.tensor([0.5, math.nan])}, ValueError, "p must be at least 0, got nan"),
        ({"p": "half"}, TypeError, "p must be a real number.*'half'"),
        ({"p": math.inf}, ValueError, "give max_norm"),
        ({"p": 1e300}, ValueError, r"p must be at most 1e\+06 or else inf"),
        ({"generator": 3}, TypeError, "generator must be a torch.Generator or None, got 3"),
        ({"gamma": -1}, ValueError, "gamma must be at least 0, got -1"),
        ({"gamma": torch.tensor([1.0, -2.0])}, ValueError, "gamma .* at least 0, got -2"),
        ({"gamma": torch.ones(3)}, ValueError, r"gamma has shape \(3,\).*batch.*\(2,\)"),
        ({"gamma": None}, ValueError, "either gamma .* or max_norm"),
        ({"max_norm": 1.0}, ValueError, "either gamma .* or max_norm"),
        ({"gamma": None, "p": 2, "max_norm": -torch.ones(2)}, ValueError, "max_norm.*got -1"),
        ({"lower": 0.25}, ValueError, "lower must be at most 0, got 0.25; the box must contain 0"),
        ({"upper": -torch.ones(3)}, ValueError, "upper must be at least 0, got -1"),
        ({"upper": math.nan}, ValueError, "upper must be at least 0, got nan"),
        ({"upper": torch.ones(4)}, ValueError, r"upper has shape \(4,\)"),
        ({"weight": -2}, ValueError, "weight must be at least 0, got -2"),
        ({"weight": math.inf}, ValueError, "weight must be finite"),
        ({"dim": 2}, ValueError, "dim=2 is out of range"),
        ({"dim": (1, -1)}, ValueError, "dim must name .* each once"),
        ({"dim": 0.5}, TypeError, "dim must be an int"),
        ({"init": "best"}, ValueError, "init must be .* got 'best'"),
        ({"group_dim": 0}, ValueError, "group_dim=0 must be among"),
        ({"group_dim": 1, "lower": -1, "init": "paper"}, ValueError, "not run on groups in a box"),
        ({"group_dim": 1, "weight": torch.ones(3)}, ValueError, "one number for each group"),
        ({"tol": -1.0}, ValueError, "tol must be at least 0"),
        ({"max_iter": 1.5}, TypeError, "max_iter must be an integer"),
    ],
)
def test_a_bad_argument_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        solve(**{"y": torch.ones(2, 3), "p": 0.5, "gamma": 1.0} | arguments)


def test_the_other_functions_name_their_bad_arguments():
    with pytest.raises(ValueError, match="lam must be at least 0, got -1"):
        prox(torch.ones(2), 0.5, -torch.ones(2))
    with pytest.raises(ValueError, match="p must be at least 0"):
        lp_cost(torch.ones(2), -1)
    with pytest.raises(ValueError, match="'auto' or 'torch', got 'cuda'"), backend("cuda"):
        pass
