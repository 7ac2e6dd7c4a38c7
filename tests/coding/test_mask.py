import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_lpball import learn_dictionary, lp_cost, sparse_code

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def damaged(plant):
    signals, atoms, truth = plant(6, 40, 40, 3)
    return signals, atoms, truth, torch.rand(signals.shape) < 0.6


@pytest.mark.parametrize("name", ["gamma", "noise"])
def test_a_masked_array_gives_the_codes_of_its_observed_features(damaged, name):
    signals, atoms, truth, mask = damaged
    hidden = np.ma.masked_array(signals.where(mask, 1e20).numpy(), ~mask.numpy())
    bounds = 0.9 * lp_cost(truth, 0.5) if name == "gamma" else torch.full((6,), 0.01)
    codes = sparse_code(hidden, atoms, 0.5, **{name: bounds}, search_steps=20)
    assert type(codes) is np.ndarray
    for code, signal, seen, bound in zip(codes, signals, mask, bounds, strict=True):
        alone = sparse_code(signal[None, seen], atoms[:, seen], 0.5, **{name: bound}, tol=1e-7)
        assert code == pytest.approx(alone[0].numpy(), abs=1e-3)


def test_the_search_recovers_hard_signals_through_a_mask(plant):
    signals, atoms, truth = plant(10, 128, 100, 20, torch.float32)
    mask = torch.rand(signals.shape).argsort(dim=1) < 50
    for bound in [{"gamma": lp_cost(truth, 0.5)}, {"noise": 1e-5}]:
        codes = sparse_code(signals, atoms, 0.5, **bound, mask=mask, search_steps=100)
        assert ((codes - truth).norm(dim=1) < 0.01).sum() >= 8


@pytest.mark.parametrize("bound", [{"gamma": 2.0}, {"noise": 0.01}])
def test_nothing_observed_gives_zeros_and_hidden_nan_is_ignored(damaged, bound):
    signals, atoms, _, mask = damaged
    mask[0] = False
    options = {**bound, "mask": mask, "search_steps": 5, "refit": True}
    codes = sparse_code(signals.where(mask, torch.nan), atoms, 0.5, **options)
    assert not codes[0].any() and codes[1:].any(dim=1).all()
    assert torch.equal(codes, sparse_code(signals, atoms, 0.5, **options))


def test_every_form_of_a_mask_means_the_same(damaged):
    signals, atoms, _, mask = damaged
    one = mask[0]
    expected = sparse_code(signals[:, one], atoms[:, one], 0.5, noise=0.01)
    for form in [one, one[None], one.expand(6, -1), one.numpy(), one.float(), one.tolist()]:
        assert_close(sparse_code(signals, atoms, 0.5, noise=0.01, mask=form), expected)
    half = torch.arange(40) < 20
    array = np.ma.masked_array(signals.numpy(), (~one & half).expand(6, -1).numpy())
    both = sparse_code(array, atoms, 0.5, noise=0.01, mask=one | half)
    assert both == pytest.approx(expected.numpy())


def test_atoms_are_learned_from_damaged_signals(plant):
    signals, truth, _ = plant(2000, 12, 24, 2, torch.float32)
    mask = torch.rand(signals.shape) < 0.6
    atoms = learn_dictionary(signals.where(mask, torch.nan), 12, 0.5, noise=0, mask=mask, steps=80)
    assert ((truth @ atoms.T).abs().amax(dim=1) > 0.99).sum() >= 11


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"mask": torch.ones(4, 3)}, ValueError, r"mask must have the shape .* got \(4, 3\)"),
        ({"mask": torch.full((3, 4), 0.5)}, ValueError, "mask must be true where.* got 0.5"),
        ({"signals": torch.full((3, 4), torch.nan)}, ValueError, "signals has NaN"),
        ({"dictionary": np.ma.masked_equal(np.eye(4), 0)}, TypeError, "dictionary has masked"),
    ],
)
def test_bad_masks_are_named(change, error, message):
    good = {"signals": torch.ones(3, 4), "dictionary": torch.eye(4), "mask": torch.eye(3, 4)}
    with pytest.raises(error, match=message):
        sparse_code(**good | change, p=0.5, gamma=1.0)
