import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from sklearn.linear_model import LassoLars
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_lpball import lp_cost, project, recover, sparse_code

pytestmark = pytest.mark.filterwarnings("error")


def recovered(codes, truth):
    return int(((codes - truth).flatten(1).norm(dim=1) < 0.01 * truth.flatten(1).norm(dim=1)).sum())


def bound_for(name, truth):
    return {name: lp_cost(truth.flatten(1), 0.5) if name == "gamma" else 1e-6}


def spikes(*shape, share, dtype):
    return torch.randn(shape, dtype=dtype) * (torch.rand(shape) < share)


@pytest.mark.parametrize("name", ["gamma", "noise"])
def test_the_function_alone_recovers_what_the_matrix_does(plant, name):
    signals, atoms, truth = plant(12, 128, 50, 20, torch.float32)
    options = bound_for(name, truth) | {"search_steps": 80}
    found = recover(signals, lambda x: x @ atoms, 0.5, start=torch.zeros(12, 128), **options)
    by_matrix = recovered(sparse_code(signals, atoms, 0.5, **options), truth)
    assert recovered(found, truth) >= max(by_matrix - 1, 9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("name", ["gamma", "noise"])
@pytest.mark.parametrize("told", ["start", "adjoint"])
def test_images_from_fourier_samples_that_differ_by_row(dtype, name, told):
    truth, sampled = spikes(2, 16, 16, share=0.05, dtype=dtype), torch.rand(2, 16, 16) < 0.3

    def operator(x):
        return torch.fft.fft2(x) * sampled

    def adjoint(y):
        x = torch.fft.ifft2(y * sampled, norm="forward")
        return x if dtype.is_complex else x.real

    given = {told: torch.zeros_like(truth) if told == "start" else adjoint}
    found = recover(
        operator(truth), operator, 0.5, **bound_for(name, truth), **given, search_steps=30
    )
    assert_close(found, truth, atol=2e-4, rtol=0)


def test_both_forms_match_the_lasso_at_p_one(plant):
    signals, atoms, _ = plant(4, 30, 15, 8)
    lasso = LassoLars(alpha=0.01, fit_intercept=False).fit(atoms.T.numpy(), signals.T.numpy())
    expected = torch.from_numpy(np.array(lasso.coef_))
    options = {"adjoint": lambda y: y @ atoms.T, "tol": 1e-9, "search_steps": 10}
    noise = (signals - expected @ atoms).norm(dim=1)
    for bound in [{"gamma": lp_cost(expected, 1)}, {"noise": noise}]:
        found = recover(signals, lambda x: x @ atoms, 1, **bound, **options)
        assert_close(found, expected, atol=1e-4, rtol=0)


def test_small_noise_at_p_one_is_basis_pursuit(plant):
    signals, atoms, _ = plant(4, 30, 12, 12)
    both_signs = torch.cat([atoms, -atoms]).T.numpy()
    least = [linprog(np.ones(60), A_eq=both_signs, b_eq=row).fun for row in signals.numpy()]
    found = recover(signals, lambda x: x @ atoms, 1, noise=1e-6, adjoint=lambda y: y @ atoms.T)
    assert ((signals - found @ atoms).norm(dim=1) <= 1e-6).all()
    assert lp_cost(found, 1).numpy() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("p", [0, 0.5, 1, 2])
def test_an_orthogonal_operator_reduces_to_one_projection(p):
    y = torch.randn(5, 20, dtype=torch.float64)
    found = recover(y, lambda x: x.flip(1), p, 3.0, start=0 * y, search_steps=10)
    assert_close(found, project(y.flip(1), p, 3.0), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_noisy_fit_is_stationary_on_the_boundary(plant, dtype):
    signals, atoms, _ = plant(6, 40, 20, 12, dtype)
    options = {"noise": 0.3, "adjoint": lambda y: y @ atoms.T, "search_steps": 20, "tol": 1e-6}
    found = recover(signals, lambda x: x @ atoms, 0.5, **options)
    residual = signals.double() - found.double() @ atoms.double()
    assert ((residual.norm(dim=1) > 0.2999) & (residual.norm(dim=1) <= 0.3)).all()
    multipliers = residual @ atoms.T.double() * found.sign() * found.abs().sqrt()
    for row, code in zip(multipliers, found, strict=True):
        assert row[code != 0].min() > 0.98 * row.max() > 0
    refitted = recover(signals, lambda x: x @ atoms, 0.5, **options, refit=True)
    assert ((signals - refitted @ atoms) @ atoms.T)[found != 0].abs().max() < 1e-3
    assert torch.equal(refitted != 0, found != 0)


@pytest.mark.parametrize("name", ["gamma", "noise"])
def test_positive_spikes_are_found_under_a_blur(name):
    truth = torch.zeros(1, 1, 60)
    truth[..., [10, 14, 40]] = torch.tensor([1.0, 0.5, 2.0])
    kernel = torch.exp(-(torch.arange(-6, 7) / 2).square())[None, None]

    def blur(x):
        return torch.nn.functional.conv1d(x, kernel, padding=6)

    options = {"start": 0 * truth, "positive": True, "search_steps": 50}
    found = recover(blur(truth), blur, 0.5, **bound_for(name, truth), **options)
    assert (found >= 0).all() and recovered(found, truth) == 1


@pytest.mark.parametrize(("size", "gain"), [(1e-20, 1.0), (1e20, 1e6), (1.0, 1e-8)])
def test_units_do_not_matter(plant, size, gain):
    signals, atoms, truth = plant(3, 30, 20, 3, torch.float32)
    options = {"noise": 0, "start": 0 * truth, "search_steps": 20}
    found = recover(signals * size, lambda x: gain * x @ atoms, 0.5, **options)
    assert recovered(found * gain / size, truth) == 3


def test_a_start_can_only_help(plant):
    _, atoms, truth = plant(4, 80, 30, 24)
    truth[2:] *= torch.arange(80) < 12
    start = truth * (1 + 0.01 * torch.randn_like(truth))
    start[2:] = torch.randn(2, 80)
    gamma, before = lp_cost(truth, 0.5), start.clone()
    found = recover(truth @ atoms, lambda x: x @ atoms, 0.5, gamma, start=start, search_steps=30)
    assert recovered(found, truth) == 4 and torch.equal(start, before)


def test_arrays_masked_ones_too_and_any_mode_of_autograd(plant):
    signals, atoms, truth = plant(2, 30, 30, 2)
    hidden = np.ma.masked_invalid(signals.where(torch.rand(2, 30) < 0.7, torch.nan).numpy())
    layer = torch.nn.Linear(30, 30, bias=False, dtype=torch.float64)
    layer.weight.data, state = atoms.T, torch.get_rng_state()
    for mode in (torch.no_grad, torch.inference_mode, torch.enable_grad):
        with mode():
            found = recover(hidden, layer, 0.5, noise=1e-4, start=np.zeros((2, 30)), search_steps=9)
        assert found == pytest.approx(truth.numpy(), abs=1e-3)
    assert layer.weight.grad is None and torch.equal(state, torch.get_rng_state())


def test_rows_with_nothing_to_find_are_zero():
    y = torch.tensor([[0.0, 0.0], [0.1, 0.0], [3.0, 0.0]])
    found = recover(y, lambda x: x.mul_(2), 0.5, noise=1.0, start=0 * y, search_steps=3)
    assert_close(found, torch.tensor([[0.0, 0.0], [0.0, 0.0], [1.0, 0.0]]), atol=1e-4, rtol=0)
    assert not recover(y[:2], torch.neg, 0.5, noise=1.0, start=y[:2]).any()
    assert recover(y[:0], torch.neg, 0.5, 1.0, start=y[:0]).shape == (0, 2)


def test_noise_out_of_reach_warns_at_the_callers_line_and_gives_least_squares():
    y, atoms = torch.randn(4, 10), torch.randn(3, 10)
    with pytest.warns(RuntimeWarning, match="recover: 4 of the signals.*raise noise") as caught:
        found = recover(y, lambda x: x @ atoms, 0.5, noise=0.01, start=y[:, :3], search_steps=5)
    assert caught[0].filename == __file__
    assert_close(found, y @ atoms.pinverse(), atol=1e-3, rtol=0)


def test_no_tensor_is_much_larger_than_the_unknown():
    class LargestStorage(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operator, types, arguments=(), options=None):
            result = operator(*arguments, **options or {})
            if isinstance(result, torch.Tensor):
                self.size = max(self.size, result.untyped_storage().nbytes())
            return result

    truth, kept = spikes(1, 4096, share=0.01, dtype=torch.complex64), torch.randperm(4096)[:1024]
    y = torch.fft.fft(truth)[:, kept]
    with LargestStorage() as largest:
        found = recover(
            y, lambda x: torch.fft.fft(x)[:, kept], 0.5, noise=1.0, start=0 * truth, search_steps=9
        )
    assert recovered(found, truth) == 1 and largest.size <= 2 * truth.nbytes


MATRIX = torch.randn(6, 6, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
COMPLEX = {"operator": lambda x: x @ MATRIX, "start": torch.zeros(2, 6, dtype=torch.complex64)}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"operator": torch.relu}, ValueError, "operator is not linear"),
        ({"operator": torch.tanh}, ValueError, "operator is not linear"),
        ({"operator": torch.sqrt}, ValueError, "operator is not linear"),
        ({"operator": lambda x: x + 1}, ValueError, "not linear.*offset"),
        ({"operator": lambda x: x + 0.05 * torch.randn_like(x)}, ValueError, "not linear.*noise"),
        ({"operator": lambda x: x.clamp(-50, 50)}, ValueError, "not linear: at the size of"),
        ({"operator": lambda x: x.cumsum(0)}, ValueError, "mixes the rows of the batch"),
        ({"operator": lambda x: x[:, :3]}, ValueError, r"shape of the measurements, \(2, 6\)"),
        ({"operator": lambda x: x.detach()}, ValueError, "autograd cannot follow"),
        ({"operator": lambda x: np.flip(x.numpy(), 1)}, ValueError, "autograd cannot follow"),
        ({"operator": lambda x: x + x.detach()}, ValueError, "autograd gives a wrong adjoint"),
        ({"operator": torch.eye(6)}, TypeError, "for a matrix, use sparse_code"),
        ({"adjoint": lambda y: -1.05 * y}, ValueError, "adjoint is wrong"),
        ({"adjoint": lambda y: y[:, :3]}, ValueError, "adjoint must return the shape"),
        (COMPLEX | {"adjoint": lambda y: y @ MATRIX.T}, ValueError, "adjoint is wrong"),
        (COMPLEX | {"positive": True}, ValueError, "positive=True needs real"),
        ({"start": None}, ValueError, "give adjoint, or start"),
        ({"start": torch.zeros(6)}, ValueError, r"start must have shape \(2, ...\)"),
        ({"start": torch.zeros(2, 6).half()}, TypeError, "use float32"),
        ({"measurements": torch.ones(6)}, ValueError, r"measurements\[None\]"),
        ({"measurements": torch.ones(2, 6) * 1j}, TypeError, "pass a complex start"),
        ({"measurements": torch.full((2, 6), torch.inf)}, ValueError, "measurements has NaN"),
        ({"gamma": 1.0}, ValueError, "got both"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    good = {
        "measurements": torch.full((2, 6), 100.0),
        "operator": torch.neg,
        "start": torch.zeros(2, 6),
    }
    with pytest.raises(error, match=message):
        recover(**good | change, p=0.5, noise=0.1, search_steps=2)
