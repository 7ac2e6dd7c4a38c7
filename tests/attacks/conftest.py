from functools import partial

import pytest
import torch
from torch import nn

from torch_lpball import attacks


def _min_cost(model, inputs, labels, p, gamma, **options):
    return attacks.min_cost(model, inputs, labels, p, **options)


_ATTACKS = {
    "pgd": partial(attacks.pgd, steps=15),
    "min_cost": partial(_min_cost, steps=15),
    "random_search": partial(attacks.random_search, queries=40),
    "ensemble": partial(attacks.ensemble, queries=24),
}


@pytest.fixture(params=_ATTACKS)
def attack(request):
    """Each attack, kept short, as `(model, inputs, labels, p, gamma)`; min_cost ignores gamma."""
    return _ATTACKS[request.param]


@pytest.fixture(params=["pgd", "random_search", "ensemble"])
def budgeted_attack(request):
    return _ATTACKS[request.param]


@pytest.fixture
def problem():
    """A small network, eight 8-bit images, and the classes that it gives them."""
    torch.manual_seed(1)
    model = nn.Sequential(
        nn.Conv2d(3, 6, 3), nn.BatchNorm2d(6), nn.ReLU(), nn.Flatten(), nn.Linear(6 * 3 * 4, 5)
    ).eval()
    images = torch.randint(256, (8, 3, 5, 6)) / 255
    with torch.no_grad():
        model[-1].bias -= model(images).mean(0)  # so that every class is within reach
        return model, images, model(images).argmax(1)
