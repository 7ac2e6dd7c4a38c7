"""The attacks on the emulated device."""

import pytest
import torch
from emulated import counted

from torch_lpball import attacks

THREATS = [
    (0.5, {}),
    (0, {"group_dim": 1, "levels": 256}),
    (0.5, {"mask": torch.arange(6) > 0, "weight": torch.linspace(0.5, 2, 6), "group_dim": 1}),
]


def on(device, options):
    return {k: v.to(device) if isinstance(v, torch.Tensor) else v for k, v in options.items()}


@pytest.mark.parametrize(("p", "options"), THREATS)
def test_results_equal_those_on_the_cpu(attack, problem, device, p, options):
    model, images, labels = problem
    expected = attack(model, images[:3], labels[:3], p, 2, **options)
    there = (part.to(device) for part in (model, images[:3], labels[:3]))
    result = attack(*there, p, 2, **on(device, options))
    assert all(field.device == device for field in vars(result).values())
    found = {name: field.cpu() for name, field in vars(result).items()}
    torch.testing.assert_close(found, vars(expected), check_dtype=False, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("p", "options"), THREATS)
def test_project_perturbation(device, p, options):
    originals = torch.randint(256, (4, 3, 80, 6)) / 255
    candidates = originals + torch.randn_like(originals)
    expected = attacks.project_perturbation(candidates, originals, p, 3, **options)
    result = attacks.project_perturbation(
        candidates.to(device), originals.to(device), p, 3, **on(device, options)
    )
    torch.testing.assert_close(result.cpu(), expected)


@pytest.mark.parametrize(
    ("p", "options"), [(0.5, {}), (0.5, {"levels": 256}), (0, {"group_dim": 1}), (1, {})]
)
def test_a_step_of_pgd_asks_little_of_the_device(device, p, options):
    images = (torch.randint(256, (8, 3, 32, 32)) / 255).to(device)
    slopes, bias = torch.randn(3072, 10).to(device), (1e3 * torch.eye(10)[0]).to(device)

    def counts(steps):  # the model's two calls a step are counted too
        with counted() as counts:
            model = lambda x: torch.addmm(bias, x.flatten(1), slopes)  # noqa: E731
            attacks.pgd(model, images, [0] * 8, p, 4, steps=steps, **options)
        return torch.tensor([counts.calls, counts.waits])

    totals = {steps: counts(steps) for steps in (0, 6, 40)}
    for steps in (6, 40):
        calls, waits = (totals[steps] - totals[0]) / steps
        assert calls <= 150 and waits <= 6
