import numpy as np
import pytest
import torch
from torch.nn.functional import normalize
from torch.testing import assert_close

import torch_lpball
from torch_lpball import lp_cost, project, sparse_code
from torch_lpball.coding import _encode, _solver

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def searched(monkeypatch):
    """The number of signals in each search within a noise."""
    counts, search = [], _solver.search_noise

    def spy(frame, signals, *others):
        counts.append(len(signals))
        return search(frame, signals, *others)

    monkeypatch.setattr(_solver, "search_noise", spy)
    return counts


def forward_selection(signal, atoms, noise):
    """Try every atom by least squares, and take the best, until the residual is within `noise`."""
    code, chosen = np.zeros(len(atoms)), []
    while np.linalg.norm(signal - code @ atoms) > noise:
        trials = [[*chosen, atom] for atom in range(len(atoms)) if atom not in chosen]
        fits = [np.linalg.lstsq(atoms[trial].T, signal, rcond=None) for trial in trials]
        best = int(np.argmin([fit[1][0] for fit in fits]))
        chosen = trials[best]
        code[chosen] = fits[best][0]
    return code


def test_codes_are_no_longer_and_cheaper_than_forward_selection(plant, searched):
    signals, atoms, _ = plant(20, 30, 24, 5)
    atoms = normalize(atoms + 0.5 * atoms[0])
    noise = 0.5 * signals.norm(dim=1)
    codes = sparse_code(signals, atoms, 0.5, noise=noise)
    assert not searched
    assert_close((signals - codes @ atoms).norm(dim=1), noise)
    for code, signal, allowed in zip(codes.numpy(), signals.numpy(), noise, strict=True):
        selected = forward_selection(signal, atoms.numpy(), allowed)
        assert not code[selected == 0].any()
        assert lp_cost(code, 0.5) < lp_cost(selected, 0.5)


def test_only_hard_signals_are_searched(plant, searched):
    _, atoms, easy = plant(20, 128, 50, 4)
    hard = plant(3, 128, 50, 40)[2]
    codes = sparse_code(torch.cat([easy, hard]) @ atoms, atoms, 0.5, noise=1e-6, search_steps=5)
    assert searched == [3]
    assert_close(codes[:20], easy, atol=1e-5, rtol=0)


@pytest.mark.parametrize("p", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("name", ["gamma", "noise"])
def test_the_start_is_about_as_good_as_the_search(plant, p, name):
    signals, atoms, _ = plant(40, 60, 40, 5)
    atoms = atoms * torch.logspace(-0.3, 0.3, 60)[:, None]
    bound = {name: 2.5 if name == "gamma" else 0.3 * signals.norm(dim=1)}

    def objective():
        codes = sparse_code(signals, atoms, p, **bound, search_steps=20)
        return (signals - codes @ atoms).norm() if name == "gamma" else lp_cost(codes, p).sum()

    with torch_lpball.backend("torch"):
        by_search = objective()
    assert objective() < 1.02 * by_search


@pytest.mark.parametrize("p", [0, 0.3, 0.7])
def test_short_codes_in_an_orthonormal_dictionary_are_the_projection(p):
    atoms = torch.linalg.qr(torch.randn(80, 80, dtype=torch.float64)).Q
    signals = torch.randn(100, 80, dtype=torch.float64)
    expected = project(signals @ atoms.T, p, 4.0)
    assert_close(sparse_code(signals, atoms, p, 4.0, tol=1e-7), expected, atol=1e-4, rtol=0)


def test_a_code_does_not_depend_on_its_batch_or_on_the_threads(plant, monkeypatch):
    signals, atoms, _ = plant(1500, 64, 32, 4)
    signals[::3] = 0
    whole, threads = sparse_code(signals, atoms, 0.5, noise=0.2), torch.get_num_threads()
    assert_close(sparse_code(signals[1:2], atoms, 0.5, noise=0.2), whole[1:2])
    monkeypatch.setattr(_encode, "_ENTRIES_READ_AT_ONCE", 32 * 700)
    try:
        torch.set_num_threads(1 if threads > 1 else 2)
        assert torch.equal(sparse_code(signals, atoms, 0.5, noise=0.2)[:1400], whole[:1400])
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_doubles_whose_squares_are_out_of_range(plant, scale):
    signals, atoms, truth = plant(5, 30, 20, 2)
    assert_close(sparse_code(signals * scale, atoms, 0.5, noise=0) / scale, truth)


def test_nearly_equal_atoms_do_not_spoil_the_bound(plant):
    signals, atoms, _ = plant(50, 20, 24, 4)
    twins = atoms + torch.logspace(-9, -2, 20)[:, None] * torch.randn_like(atoms)
    atoms = torch.cat([atoms, twins])
    codes = sparse_code(signals, atoms, 0.5, noise=1e-3, search_steps=10)
    assert ((signals - codes @ atoms).norm(dim=1) <= 1e-3).all()
