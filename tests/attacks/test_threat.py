"""Whole pixels, masks, prices, uneven ranges and boxes, against costs that are worked out here."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_lpball import attacks


def cost_of(images, originals, p, weight=1, pixels=False):
    changes = images.double() - originals.double()
    sizes = changes.norm(dim=1, keepdim=True) if pixels else changes.abs()
    return (weight * sizes**p * (sizes > 0)).flatten(1).sum(1)


def linear(weight, bias=0.0):
    """Two classes, of which the second wins once `weight . x + bias` is positive."""

    def model(x):
        score = x.flatten(1) @ weight.flatten().to(x) + bias
        return torch.stack([torch.zeros_like(score), score], 1)

    return model


@pytest.mark.parametrize(("p", "levels"), [(0, None), (0, 256), (0.5, None), (0.5, 256), (1, None)])
def test_all_options_together(attack, problem, p, levels):
    model, images, labels = problem
    mask, weight = torch.rand(8, 3, 5, 6) < 0.7, 0.5 + torch.rand(5, 6).double()
    options = {"group_dim": 1, "mask": mask, "weight": weight, "levels": levels}
    result = attack(model, images, labels, p, 3, **options)
    assert torch.equal(result.adversarial[~mask], images[~mask])
    cost = cost_of(result.adversarial, images, p, weight, pixels=True)
    torch.testing.assert_close(result.cost, cost, rtol=1e-12, atol=0)
    assert torch.equal(result.success, model(result.adversarial).argmax(1) != labels)
    assert result.success.sum() >= 4


@given(
    seed=st.integers(0, 1000),
    p=st.sampled_from([0, 0.1, 0.5, 1, 2]),
    gamma=st.floats(0, 5),
    pixels=st.booleans(),
    weighted=st.booleans(),
    levels=st.sampled_from([None, 256]),
    dtype=st.sampled_from([torch.float16, torch.float32, torch.float64]),
)
def test_a_projection_keeps_every_limit(seed, p, gamma, pixels, weighted, levels, dtype):
    torch.manual_seed(seed)
    originals = (torch.randint(256, (4, 3, 9)).double() / 255).to(dtype)
    mask, weight = torch.rand(3, 9) < 0.8, torch.randint(4, (4, 1, 9)).double() / 3
    result = attacks.project_perturbation(
        originals + torch.randn(4, 3, 9),
        originals,
        p,
        gamma,
        levels=levels,
        group_dim=1 if pixels else None,
        mask=mask,
        weight=weight if weighted else None,
    )
    cost = cost_of(result, originals, p, weight if weighted else 1, pixels)
    assert (cost <= gamma * (1 + 1e-12)).all()
    assert torch.equal(result[:, ~mask], originals[:, ~mask])
    assert result.min() >= 0 and result.max() <= 1


@pytest.mark.parametrize("p", [0, 0.5, 1])
def test_an_attack_keeps_a_budget_of_priced_pixels(budgeted_attack, problem, p):
    _, images, _ = problem
    gamma, weight = torch.linspace(0, 4, 8).double(), 0.5 + torch.rand(8, 1, 5, 6).double()
    unbeatable = linear(torch.randn(3, 5, 6), -100)
    result = budgeted_attack(unbeatable, images, [0] * 8, p, gamma, group_dim=1, weight=weight)
    cost = cost_of(result.adversarial, images, p, weight, pixels=True)
    assert (cost <= gamma * (1 + 1e-12)).all() and cost.sum() > 0.7 * gamma.sum()


def test_the_nearest_pixels_are_those_of_exhaustive_search():
    originals = torch.rand(10, 3, 6).double()
    candidates = originals + torch.randn(10, 3, 6)
    result = attacks.project_perturbation(candidates, originals, 0, 2, group_dim=1)
    pairs = [torch.eye(6)[list(pair)].any(0) for pair in itertools.combinations(range(6), 2)]
    options = torch.stack([candidates.clamp(0, 1).where(pair, originals) for pair in pairs])
    nearest = (options - candidates).norm(dim=(2, 3)).amin(0)
    torch.testing.assert_close((result - candidates).norm(dim=(1, 2)), nearest)


@pytest.mark.parametrize("pixels", [1, 3])
@pytest.mark.parametrize("name", ["pgd", "random_search", "ensemble"])
def test_the_best_pixels_of_a_linear_model_are_found(name, pixels):
    slopes, images = torch.randn(3, 4, 4), torch.rand(6, 3, 4, 4)
    gains = torch.maximum(slopes * (1 - images), -slopes * images).sum(1).flatten(1)
    needed = (slopes * images).sum((1, 2, 3)) + 0.95 * gains.topk(pixels).values.sum(1)
    model = linear(slopes, -needed)
    result = getattr(attacks, name)(
        model, images, [0] * 6, 0, pixels, group_dim=1, whole_batch=True
    )
    assert result.success.all() and (result.cost <= pixels).all()


def test_min_cost_counts_pixels_and_takes_the_cheap_ones():
    images, model = torch.zeros(1, 3, 4), linear(torch.ones(3, 4), -5)
    assert attacks.min_cost(model, images, [0], 0, group_dim=1).cost.item() == 2
    result = attacks.min_cost(model, images, [0], 0, group_dim=1, weight=[5, 1, 7, 2])
    assert result.cost.item() == 3
    assert result.adversarial.any(1).tolist() == [[False, True, False, True]]


def test_channels_may_come_last(attack, problem):
    model, images, labels = problem
    first = attack(model, images, labels, 0, 2, group_dim=1)
    last = attack(
        lambda x: model(x.movedim(3, 1).contiguous()),
        images.movedim(1, 3),
        labels,
        0,
        2,
        group_dim=-1,
    )
    assert torch.equal(last.adversarial.movedim(3, 1), first.adversarial)


def test_a_mask_of_nothing_changes_nothing(attack, problem):
    result = attack(*problem, 0.5, 3, mask=False)
    assert torch.equal(result.adversarial, problem[1]) and not result.success.any()


def test_free_values_are_used_without_a_budget(budgeted_attack):
    model, images = linear(torch.ones(6), -1.5), torch.zeros(1, 6)
    result = budgeted_attack(model, images, [0], 0.5, 0, weight=[1, 0, 1, 1, 0, 1])
    assert result.success.item() and result.cost.item() == 0


@pytest.mark.parametrize("p", [0, 0.5])
@pytest.mark.parametrize("name", ["pgd", "min_cost", "random_search"])
def test_features_of_very_different_ranges(name, p):
    """At a concave cost the optimum has some features at their bounds, and one more between."""
    ranges = torch.tensor([1.0, 100, 10_000]).double().repeat(3)
    slopes, inputs = torch.randn(9).double() / ranges, torch.rand(30, 9).double() * ranges
    model = linear(slopes, -(inputs @ slopes).max() - 0.1)
    room = torch.where(slopes > 0, ranges - inputs, inputs)[:, None]
    full = torch.tensor(list(itertools.product([0.0, 1.0], repeat=9))).double()
    missing = -model(inputs)[:, 1, None] - (full * room) @ slopes.abs()
    last = missing[..., None] / slopes.abs()
    costs = (full * room**p).sum(2, keepdim=True) + last.abs() ** p
    least = costs.where((last > 0) & (last <= 0.98 * room) & (full == 0), torch.inf).amin((1, 2))
    inputs, gamma = inputs[least.isfinite()], 1.1 * least[least.isfinite()]

    arguments = (model, inputs, [0] * len(inputs), p, gamma)[: 4 if name == "min_cost" else 5]
    result = getattr(attacks, name)(*arguments, bounds=(0, ranges))
    missed = len(inputs) - (result.success & (result.cost <= gamma)).sum()
    assert len(inputs) >= 25 and missed <= (name == "random_search")  # It depends on chance.


@pytest.mark.parametrize("radius", [32 / 255, 0.1])
@pytest.mark.parametrize("scale", [1, 255])
def test_levels_within_a_box_around_each_image(attack, problem, radius, scale):
    model, images, labels = problem
    low, high = (images - radius).clamp(min=0) * scale, (images + radius).clamp(max=1) * scale
    options = {"bounds": (low, high), "levels": 256}
    result = attack(lambda x: model(x / scale), images * scale, labels, 0, 60, **options)
    saved = (result.adversarial / scale * 255).round()
    torch.testing.assert_close(saved / 255 * scale, result.adversarial)
    assert ((low <= result.adversarial) & (result.adversarial <= high)).all()
    assert (saved - images * 255).abs().max().round() == int(radius * 255 + 1e-6)
    assert result.success.sum() >= 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_dim": 0}, "group_dim=0 is the batch"),
        ({"group_dim": 4}, "group_dim"),
        ({"mask": torch.ones(4, 4)}, "mask.*broadcast"),
        ({"mask": torch.full((5, 6), 0.5)}, "mask.*True and False"),
        ({"weight": -1.0}, "weight must be at least 0"),
        ({"weight": torch.nan}, "weight"),
        ({"weight": torch.arange(3.0).view(3, 1, 1), "group_dim": 1}, "one price for each group"),
    ],
)
def test_a_bad_threat_is_named(attack, problem, options, message):
    with pytest.raises((ValueError, IndexError), match=message):
        attack(*problem, 0.5, 1, **options)


def test_an_image_of_any_shape(attack):
    model = nn.Sequential(nn.Flatten(), nn.Linear(48, 3))
    clips = torch.rand(4, 2, 3, 2, 4)
    result = attack(model, clips, model(clips).argmax(1), 0, 4, group_dim=(1, 2))
    assert torch.equal(result.cost, (result.adversarial != clips).any((1, 2)).sum((1, 2)).double())
    assert result.success.any()
