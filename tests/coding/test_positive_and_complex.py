import numpy as np
import pytest
import torch
from scipy.optimize import linprog, nnls
from torch.nn.functional import normalize
from torch.testing import assert_close

from torch_lpball import backend, learn_dictionary, lp_cost, project, sparse_code

pytestmark = pytest.mark.filterwarnings("error")


def spectra():
    """40 positive spectra of 100 bands, each three peaks on a floor, so that they are all alike."""
    bands = torch.linspace(0, 1, 100, dtype=torch.float64)
    centres, heights = torch.rand(2, 40, 3, 1, dtype=torch.float64)
    return 0.1 + ((0.5 + heights) * torch.exp(-((bands - centres) / 0.08).square())).sum(dim=1)


@pytest.mark.parametrize(("name", "on"), [("gamma", "auto"), ("noise", "auto"), ("noise", "torch")])
def test_a_mixture_of_three_spectra_is_unmixed(name, on):
    atoms = spectra()
    truth = (0.2 + torch.rand(30, 40).double()) * (torch.rand(30, 40).argsort(dim=1) < 3)
    bound = {name: lp_cost(truth, 0.5) if name == "gamma" else 1e-6}
    with backend(on):
        codes = sparse_code(truth @ atoms, atoms, 0.5, **bound, positive=True, tol=1e-7)
    assert (codes >= 0).all()
    assert torch.equal(codes > 1e-4, truth > 0)
    assert_close(codes, truth, atol=1e-3, rtol=0)


@pytest.mark.parametrize("p", [0, 0.5, 1])
def test_positive_codes_in_an_orthonormal_dictionary_are_one_projection(p):
    atoms = torch.linalg.qr(torch.randn(40, 40, dtype=torch.float64)).Q
    signals = torch.randn(20, 40, dtype=torch.float64)
    codes = sparse_code(signals, atoms, p, 3.0, positive=True, search_steps=10)
    assert_close(codes, project((signals @ atoms.T).clamp(min=0), p, 3.0), atol=1e-4, rtol=0)


def test_positive_codes_at_p_one_solve_the_linear_program(plant):
    _, atoms, truth = plant(5, 40, 12, 12)
    signals = truth.abs() @ atoms
    least = [linprog(np.ones(40), A_eq=atoms.T.numpy(), b_eq=row).fun for row in signals.numpy()]
    codes = sparse_code(signals, atoms, 1, noise=1e-6, positive=True, search_steps=20)
    assert (codes >= 0).all()
    assert codes.sum(dim=1).numpy() == pytest.approx(least, rel=1e-4)


def test_noise_out_of_reach_gives_nonnegative_least_squares():
    signals, atoms = torch.randn(6, 20).double(), torch.randn(12, 20).double()
    with pytest.warns(RuntimeWarning, match="6 of the signals.*raise noise"):
        codes = sparse_code(signals, atoms, 0.5, noise=0.01, positive=True, search_steps=5)
    expected = np.stack([nnls(atoms.T.numpy(), row)[0] for row in signals.numpy()])
    assert codes.numpy() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("bound", [{"gamma": 2.0}, {"noise": 0.5}])
def test_a_positive_refit_is_least_squares_and_stays_positive(plant, bound):
    _, atoms, truth = plant(20, 60, 12, 8)
    signals = truth.abs() @ atoms
    codes = sparse_code(signals, atoms, 0.5, **bound, positive=True, refit=True, search_steps=10)
    assert (codes >= 0).all() and codes.any(dim=1).all()
    assert ((signals - codes @ atoms) @ atoms.T)[codes > 0].abs().max() < 1e-9


def test_positive_codes_learn_atoms_with_their_signs(plant):
    _, truth, codes = plant(1000, 12, 16, 2, torch.float32)
    atoms = learn_dictionary(codes.abs() @ truth, 12, 0.5, noise=0, positive=True, steps=80)
    assert ((truth @ atoms.T).amax(dim=1) > 0.99).sum() >= 11


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", ["gamma", "noise"])
def test_two_tones_are_found_from_a_quarter_of_the_samples(name, dtype):
    atoms = torch.fft.ifft(torch.eye(128, dtype=dtype), norm="forward")
    truth = torch.zeros(1, 128, dtype=dtype)
    truth[0, [5, 70]] = torch.polar(torch.tensor([1.0, 0.6]), torch.tensor([0.7, -2.1])).to(dtype)
    mask = torch.randperm(128) < 32
    options = {name: lp_cost(truth, 0.5) if name == "gamma" else 1e-6, "search_steps": 30}
    signal = truth @ atoms
    for codes in [
        sparse_code(signal, atoms, 0.5, mask=mask, **options),
        sparse_code(signal[:, mask], atoms[:, mask], 0.5, **options),
    ]:
        assert_close(codes, truth, atol=1e-4, rtol=0)
        assert name == "gamma" or torch.equal(codes != 0, truth != 0)


@pytest.mark.parametrize("p", [0.5, 1])
def test_complex_codes_are_stationary_on_the_boundary(plant, p):
    signals, atoms, _ = plant(8, 30, 15, 8, torch.complex128)
    codes = sparse_code(signals, atoms, p, noise=0.3, search_steps=20, tol=1e-8)
    residual = signals - codes @ atoms
    assert_close(residual.norm(dim=1), torch.full((8,), 0.3).double())
    for pull, code in zip(residual @ atoms.mH, codes, strict=True):
        multipliers = (pull * code.conj() / code.abs() ** p)[code != 0]
        assert (multipliers / multipliers.abs().mean() - 1).abs().max() < 1e-3
        assert p < 1 or pull.abs().max() < 1.001 * multipliers.abs().mean()


def test_real_and_complex_mix():
    atoms = torch.fft.fft(torch.eye(16), norm="ortho")
    signals = torch.randn(3, 16)
    codes = sparse_code(signals.numpy(), atoms, 1, 2.0, search_steps=5)
    assert_close(torch.from_numpy(codes), project(signals.cfloat() @ atoms.mH, 1, 2.0))
    codes = sparse_code(atoms[:3].conj() * signals[0], torch.eye(16), 0.5, 1.0, search_steps=5)
    assert_close(codes, project(atoms[:3].conj() * signals[0], 0.5, 1.0))


def test_complex_atoms_are_learned_up_to_a_phase(plant):
    signals, truth, _ = plant(1000, 16, 12, 2, torch.complex64)
    atoms = learn_dictionary(signals, 16, 0.5, noise=0, steps=80)
    assert_close(atoms, normalize(atoms))
    assert ((truth @ atoms.mH).abs().amax(dim=1) > 0.99).sum() >= 15


def test_what_complex_numbers_cannot_be_is_refused():
    real, complex_ = torch.eye(3), torch.eye(3) * 1j
    with pytest.raises(ValueError, match="positive=True needs real codes"):
        sparse_code(real, complex_, 0.5, 1.0, positive=True)
    with pytest.raises(ValueError, match="positive=True needs real codes"):
        learn_dictionary(complex_, 3, 0.5, 1.0, positive=True)
    with pytest.raises(TypeError, match="start must be real"):
        sparse_code(real, real, 0.5, 1.0, start=complex_)
    with pytest.raises(TypeError, match="positive must be True or False"):
        sparse_code(real, real, 0.5, 1.0, positive="no")
