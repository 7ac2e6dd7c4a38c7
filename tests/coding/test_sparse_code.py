import functools
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from sklearn.linear_model import LassoLars, orthogonal_mp
from torch.testing import assert_close

from torch_lpball import lp_cost, project, sparse_code
from torch_lpball.coding import _encode, _frame

pytestmark = pytest.mark.filterwarnings("error:sparse_code")

BOUNDS = [{"gamma": 2.0}, {"noise": 0.3}]


def recovered(codes, truth):
    return int(((codes - truth).norm(dim=1) < 0.01 * truth.norm(dim=1)).sum())


def residuals(signals, atoms, codes):
    return (signals.double() - codes.double() @ atoms.double()).norm(dim=1)


@pytest.mark.parametrize("p", [0, 0.3, 0.5, 1, 1.5])
def test_an_orthonormal_dictionary_reduces_to_one_projection(p):
    atoms = torch.linalg.qr(torch.randn(12, 12, dtype=torch.float64)).Q
    signals = torch.randn(20, 12, dtype=torch.float64)
    expected = project(signals @ atoms.T, p, 3.0)
    assert_close(sparse_code(signals, atoms, p, 3.0, search_steps=10), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("uneven", [False, True])
def test_both_forms_match_the_lasso_at_p_one(plant, uneven):
    signals, atoms, _ = plant(10, 30, 15, 8)
    if uneven:
        atoms = atoms * torch.logspace(-0.7, 0.7, 30)[:, None]
    lasso = LassoLars(alpha=0.01, fit_intercept=False).fit(atoms.T.numpy(), signals.T.numpy())
    expected = torch.from_numpy(np.array(lasso.coef_))
    in_ball = sparse_code(signals, atoms, 1, expected.abs().sum(dim=1), tol=1e-9)
    in_noise = sparse_code(signals, atoms, 1, noise=residuals(signals, atoms, expected))
    assert_close(in_ball, expected, atol=1e-4, rtol=0)
    assert_close(in_noise, expected, atol=1e-4, rtol=0)


def test_small_noise_at_p_one_is_basis_pursuit(plant):
    signals, atoms, _ = plant(5, 30, 12, 12)
    both_signs = torch.cat([atoms, -atoms]).T.numpy()
    least = [linprog(np.ones(60), A_eq=both_signs, b_eq=row).fun for row in signals.numpy()]
    codes = sparse_code(signals, atoms, 1, noise=1e-6)
    assert_close(codes.abs().sum(dim=1), torch.tensor(least).double(), rtol=1e-4, atol=0)


def test_p_two_is_ridge_regression(plant):
    signals, atoms, _ = plant(10, 30, 15, 8)
    expected = torch.linalg.solve(atoms @ atoms.T + torch.eye(30), atoms @ signals.T).T
    codes = sparse_code(signals, atoms, 2, expected.square().sum(dim=1), search_steps=5, tol=1e-7)
    assert_close(codes, expected, atol=1e-4, rtol=0)


def test_p_zero_mostly_finds_the_best_subset(plant):
    signals, atoms, _ = plant(100, 12, 8, 6)
    fits = [
        residuals(signals, atoms[pair], signals @ atoms[pair].pinverse())
        for pair in map(list, itertools.combinations(range(12), 2))
    ]
    best = torch.stack(fits).amin(dim=0)
    codes = sparse_code(signals, atoms, 0, 2, search_steps=50)
    assert (codes.count_nonzero(dim=1) <= 2).all()
    assert (residuals(signals, atoms, codes) < best + 1e-6).sum() >= 75


def test_recovers_far_more_than_matching_pursuit(plant):
    signals, atoms, truth = plant(30, 256, 100, 42, torch.float32)
    pursued = orthogonal_mp(atoms.T.numpy(), signals.T.numpy(), n_nonzero_coefs=42)
    enough = max(25, 2 * recovered(torch.from_numpy(pursued.T), truth))
    assert recovered(sparse_code(signals, atoms, 0.5, lp_cost(truth, 0.5)), truth) >= enough
    assert recovered(sparse_code(signals, atoms, 0.5, noise=1e-6), truth) >= enough


@pytest.mark.parametrize("bound", BOUNDS)
def test_codes_are_stationary_on_the_boundary(plant, bound):
    signals, atoms, _ = plant(30, 40, 20, 12)
    codes = sparse_code(signals, atoms, 0.5, **bound, search_steps=20, tol=1e-8)
    multipliers = ((signals - codes @ atoms) @ atoms.T) * codes.sign() * codes.abs().sqrt()
    for row, code in zip(multipliers, codes, strict=True):
        assert row[code != 0].min() > 0.999 * row.max() > 0
    spent = (
        lp_cost(codes, 0.5) / 2.0 if "gamma" in bound else residuals(signals, atoms, codes) / 0.3
    )
    assert_close(spent, torch.ones_like(spent))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_each_signal_keeps_its_own_bound_in_every_dtype(plant, dtype):
    signals, atoms, _ = plant(20, 20, 10, 6)
    signals, bound = signals.to(dtype), torch.linspace(0.2, 3, 20)
    in_ball = sparse_code(signals, atoms, 0.5, bound, search_steps=20)
    in_noise = sparse_code(signals, atoms, 0.5, noise=bound, search_steps=20)
    assert in_ball.dtype == in_noise.dtype == dtype
    assert (in_ball.double().abs().sqrt().sum(dim=1) <= bound.double() * (1 + 1e-12)).all()
    assert (residuals(signals, atoms, in_noise) <= bound).all()
    assert torch.equal(in_noise.any(dim=1), signals.double().norm(dim=1) > bound)


@pytest.mark.parametrize("decades", [(-3, -3), (3, 3), (-0.15, 0.15), (-1, 1)])
def test_atoms_of_any_length_give_the_right_codes(plant, decades):
    signals, atoms, truth = plant(20, 60, 40, 3, torch.float32)
    scale = torch.logspace(*decades, 60)
    atoms, truth = atoms * scale[:, None], truth / scale
    for bound in [{"gamma": lp_cost(truth, 0.5)}, {"noise": 0}]:
        assert recovered(sparse_code(signals, atoms, 0.5, **bound, search_steps=30), truth) == 20


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_signals_of_any_size_give_the_right_codes(plant, scale):
    signals, atoms, truth = plant(5, 30, 20, 3, torch.float32)
    gamma = lp_cost(truth, 0.5) * math.sqrt(scale)
    codes = sparse_code(signals * scale, atoms, 0.5, gamma, search_steps=20)
    assert recovered(codes / scale, truth) == 5


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("bound", [*BOUNDS, {"gamma": math.inf}, {"noise": 0}])
def test_zero_signals_zero_atoms_and_repeated_atoms(plant, bound, refit):
    signals, atoms, _ = plant(6, 20, 8, 2)
    signals[0], atoms[0], atoms[1] = 0, 0, atoms[2]
    codes = sparse_code(signals, atoms, 0.5, **bound, refit=refit, search_steps=20)
    assert not codes[0].any() and not codes[:, 0].any()
    assert (residuals(signals, atoms, codes) <= 0.3 + 0.5 * signals.norm(dim=1)).all()


def test_nothing_to_code():
    signals, atoms = torch.randn(3, 4), torch.randn(6, 4)
    code = functools.partial(sparse_code, search_steps=3)
    assert code(signals[:0], atoms, 0.5, 1.0).shape == (0, 6)
    assert not code(signals, atoms, 0.5, 0.0).any()
    assert not code(signals, atoms, 0.5, noise=math.inf).any()
    assert not code(signals, 0 * atoms, 0.5, 1.0).any()


@pytest.mark.parametrize("bound", BOUNDS)
def test_refit_is_least_squares_on_the_same_atoms(plant, bound):
    signals, atoms, _ = plant(10, 30, 15, 8)
    plain = sparse_code(signals, atoms, 0.5, **bound, search_steps=20)
    expected = torch.zeros_like(plain)
    for signal, code, used in zip(signals, expected, plain != 0, strict=True):
        code[used] = signal @ atoms[used].pinverse()
    assert_close(sparse_code(signals, atoms, 0.5, **bound, search_steps=20, refit=True), expected)


def test_a_warm_start_reaches_what_the_search_cannot(plant):
    signals, atoms, truth = plant(5, 80, 30, 24)
    start = truth * (1 + 0.01 * torch.randn_like(truth))
    for bound in [{"gamma": lp_cost(truth, 0.5)}, {"noise": 1e-6}]:
        assert recovered(sparse_code(signals, atoms, 0.5, **bound), truth) <= 1
        assert recovered(sparse_code(signals, atoms, 0.5, **bound, start=start), truth) == 5


def test_the_stop_test_ends_the_descent_and_init_reaches_the_projection(plant, monkeypatch):
    signals, atoms, truth = plant(3, 12, 10, 2)
    inits = []

    def spy(*arguments, init, **options):
        inits.append(init)
        return project(*arguments, init=init, **options)

    monkeypatch.setattr(_frame, "project", spy)
    sparse_code(signals, atoms, 0.5, lp_cost(truth, 0.5) * 2, start=truth, init="paper")
    assert inits == ["paper", "paper"]


def test_one_warning_for_codes_that_have_not_converged(plant):
    signals, atoms, _ = plant(4, 30, 15, 10)
    with pytest.warns(RuntimeWarning, match="4 of the signals.*raise max_iter") as caught:
        codes = sparse_code(signals, atoms, 0.5, 2.0, search_steps=0, max_iter=1)
    assert len(caught) == 1
    assert (lp_cost(codes, 0.5) <= 2 + 1e-9).all()


def test_noise_out_of_reach_warns_and_gives_least_squares():
    signals, atoms = torch.randn(4, 10).double(), torch.randn(3, 10).double()
    with pytest.warns(RuntimeWarning, match="4 of the signals.*raise noise"):
        codes = sparse_code(signals, atoms, 0.5, noise=0.01)
    assert_close(codes, signals @ atoms.pinverse())


@pytest.mark.parametrize("name", ["gamma", "noise"])
def test_chunks_do_not_change_the_codes(plant, monkeypatch, name):
    signals, atoms, _ = plant(7, 20, 10, 4)
    options = {name: torch.linspace(0.5, 1.5, 7), "search_steps": 10}
    whole = sparse_code(signals, atoms, 0.5, **options)
    monkeypatch.setattr(_encode, "_ENTRIES_CODED_AT_ONCE", 60)
    assert_close(sparse_code(signals, atoms, 0.5, **options), whole, atol=1e-4, rtol=0)


@pytest.mark.parametrize("bound", BOUNDS)
def test_arrays_parameters_and_autocast_give_the_same_codes(plant, bound):
    signals, atoms, _ = plant(5, 20, 10, 4, torch.float32)
    options = {**bound, "search_steps": 10}
    before = signals.clone(), atoms.clone(), torch.get_rng_state()
    expected = sparse_code(signals, atoms, 0.5, **options)

    array = np.asfortranarray(signals.numpy())
    array.flags.writeable = False
    assert np.array_equal(sparse_code(array, atoms.numpy(), 0.5, **options), expected.numpy())
    with torch.autocast("cpu"):
        codes = sparse_code(signals, torch.nn.Parameter(atoms), 0.5, **options)
    assert torch.equal(codes, expected) and not codes.requires_grad
    assert all(map(torch.equal, before, (signals, atoms, torch.get_rng_state())))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"dictionary": torch.ones(4, 6)}, ValueError, r"transposed, so pass dictionary\.T"),
        ({"dictionary": torch.ones(6, 5)}, ValueError, r"dictionary must have shape \(atoms, 4\)"),
        ({"dictionary": torch.ones(0, 4)}, ValueError, "at least one atom"),
        ({"dictionary": torch.full((6, 4), math.inf)}, ValueError, "dictionary has NaN or inf"),
        ({"signals": torch.tensor([[1.0] * 4, [math.nan] * 4])}, ValueError, "NaN.* row 1"),
        ({"signals": torch.ones(4)}, ValueError, r"signals must have shape \(samples, features\)"),
        ({"signals": np.ones((3, 4), np.uint8)}, TypeError, "signals must hold real floats"),
        ({"signals": [[1.0] * 4]}, TypeError, "signals must be a tensor"),
        ({"gamma": None}, ValueError, "got neither"),
        ({"noise": 0.1}, ValueError, "got both"),
        ({"gamma": -1}, ValueError, "gamma must be at least 0"),
        ({"gamma": "1"}, TypeError, "gamma must be a number"),
        ({"gamma": torch.ones(4)}, ValueError, r"gamma must .* shape \(3,\)"),
        ({"gamma": None, "noise": math.nan}, ValueError, "noise must be at least 0"),
        ({"gamma": None, "noise": 0.1, "p": 2}, ValueError, "noise needs p <= 1"),
        ({"p": -0.5}, ValueError, "p must be"),
        ({"start": torch.ones(6, 3)}, ValueError, "start must have shape.*transposed"),
        ({"search_steps": 2.5}, TypeError, "search_steps must be an integer"),
        ({"max_iter": 0}, ValueError, "max_iter must be at least 1"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"init": "cold"}, ValueError, "init must be"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    good = {"signals": torch.ones(3, 4), "dictionary": torch.ones(6, 4), "p": 0.5, "gamma": 1.0}
    with pytest.raises(error, match=message):
        sparse_code(**good | change)


@pytest.mark.parametrize(
    "change",
    [{"init": np.ones((2, 2))}, {"init": np.array(["dual"])}, {"init": 3}, {"p": 2e6}, {"p": -1}],
)
def test_the_verdict_and_message_are_those_of_project(change):
    good = {"p": 0.5, "gamma": 1.0}
    with pytest.raises((TypeError, ValueError)) as expected:
        project(torch.ones(3, 6), **good | change)
    with pytest.raises(expected.type) as error:
        sparse_code(torch.zeros(3, 4), torch.ones(6, 4), **good | change)
    assert str(error.value) == str(expected.value)


def test_an_array_as_init_is_a_warm_start(plant):
    signals, atoms, truth = plant(5, 80, 30, 24)
    codes = sparse_code(signals, atoms, 0.5, noise=1e-6, init=1.01 * truth.numpy())
    assert recovered(codes, truth) == 5
