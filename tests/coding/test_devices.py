import pytest
import torch
from torch.testing import assert_close

from torch_lpball import learn_dictionary, recover, sparse_code

pytestmark = pytest.mark.filterwarnings("error")

BOUNDS = [{"gamma": 2.0}, {"noise": 0.3}]
QUICK = {"search_steps": 3, "tol": 1e-3}


def assert_same(found, expected, device):
    assert found.device == device
    assert_close(found.cpu(), expected, atol=1e-2, rtol=0)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_sparse_code(plant, device, bound, dtype):
    signals, atoms, _ = plant(3, 12, 10, 5, dtype)
    atoms, mask = atoms * torch.logspace(-0.4, 0.4, 12)[:, None], torch.rand(3, 10) < 0.9
    for p, masked in [(0.5, True), (1, False)]:
        options = {"p": p, **bound, "refit": masked, **QUICK}
        expected = sparse_code(signals, atoms, mask=mask if masked else None, **options)
        options["mask"] = mask.to(device) if masked else None
        assert_same(sparse_code(signals.to(device), atoms.to(device), **options), expected, device)


@pytest.mark.parametrize("bound", BOUNDS)
def test_recover(plant, device, bound):
    signals, atoms, _ = plant(2, 12, 10, 3, torch.float32)

    def found_on(place):
        matrix, start = atoms.to(place), torch.zeros(2, 12, device=place)
        return recover(signals.to(place), lambda x: x @ matrix, 0.5, **bound, start=start, **QUICK)

    assert_same(found_on(device), found_on("cpu"), device)


@pytest.mark.parametrize("bound", BOUNDS)
def test_learn_dictionary(device, bound):
    signals, mask = torch.randn(30, 6), torch.rand(30, 6) < 0.8
    options = {"n_atoms": 8, "p": 0.5, **bound, "steps": 1 if "gamma" in bound else 7}
    found = learn_dictionary(signals.to(device), mask=mask.to(device), **options)
    assert_same(found, learn_dictionary(signals, mask=mask, **options), device)


@pytest.mark.parametrize("bound", BOUNDS)
def test_host_tensors_under_another_default_device(plant, bound):
    signals, atoms, truth = plant(10, 12, 8, 5)

    def results():
        return (
            learn_dictionary(signals, 8, 0.5, **bound, steps=7),
            sparse_code(signals, atoms, 0.5, **bound, **QUICK),
            recover(signals, lambda x: x @ atoms, 0.5, **bound, start=0 * truth, **QUICK),
        )

    expected = results()
    with torch.device("meta"):  # What `torch.set_default_device` does, for one block.
        assert_close(results(), expected)


def test_learning_on_the_default_device(device):
    signals = torch.randn(30, 6)
    expected, there = learn_dictionary(signals, 8, 0.5, noise=0.3, steps=2), signals.to(device)
    with torch.device(device):
        found = learn_dictionary(there, 8, 0.5, noise=0.3, steps=2)
    assert_same(found, expected, device)
