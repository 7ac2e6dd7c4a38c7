"""Models and labels as people have them."""

import warnings
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from torch_lpball import attacks

GRADIENT_ATTACKS = [
    partial(attacks.pgd, gamma=1, steps=10),
    partial(attacks.min_cost, steps=10),
    partial(attacks.ensemble, gamma=1, queries=20, batch_size=3),
]


class Wrapped(nn.Module):
    def __init__(self, model, output):
        super().__init__()
        self.model, self.dropout, self.output = model, nn.Dropout(), output

    def forward(self, images):
        return self.output(self.dropout(self.model(images)), images)


@pytest.mark.parametrize(
    "output",
    [
        lambda logits, x: (logits, x.flatten(1)),
        lambda logits, x: [logits.sum(), logits, None],
        lambda logits, x: {"features": x.flatten(1), "logits": logits},
        lambda logits, x: {"out": logits, "maps": x},
        lambda logits, x: SimpleNamespace(logits=logits),
        lambda logits, x: logits[:, :, None, None],
        lambda logits, x: logits.squeeze(),
    ],
)
def test_the_scores_are_found_in_the_output(attack, problem, output):
    model, images, labels = problem
    expected = attack(model, images, labels, 0.5, 1)
    result = attack(Wrapped(model, output).train(), images, labels, 0.5, 1)
    assert torch.equal(result.adversarial, expected.adversarial)


def test_an_output_that_is_in_doubt_is_reported(problem):
    model, images, labels = problem
    with pytest.raises(TypeError, match=r"keys \['a', 'b'\]"):
        attacks.pgd(lambda x: {"a": model(x), "b": model(x)}, images, labels, 0.5, 1)
    with pytest.warns(UserWarning, match="agrees with far more labels"):
        attacks.pgd(lambda x: (x.flatten(1), model(x)), images, labels, 0.5, 1, steps=1)
    with pytest.raises(TypeError, match="predicted classes"):
        attacks.random_search(lambda x: model(x).argmax(1), images, labels, 0.5, 1)


def test_a_transformers_classifier():
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "image_size": 8, "patch_size": 4}
    config = transformers.ViTConfig(
        num_hidden_layers=1, num_attention_heads=1, hidden_dropout_prob=0.5, num_labels=3, **sizes
    )
    config.initializer_range = 0.5
    model, images = transformers.ViTForImageClassification(config), torch.rand(6, 3, 8, 8)
    labels = model.eval()(images).logits.argmax(1)
    result = attacks.pgd(model.train(), images, labels, 0, 2, group_dim=1, steps=10)
    assert model.training and result.success.any()
    assert torch.equal(result.success, model.eval()(result.adversarial).logits.argmax(1) != labels)


@pytest.mark.parametrize(
    "wrap",
    [lambda m: lambda x: m(x), lambda m: m.forward, lambda m: partial(nn.Module.__call__, m)],
)
def test_dropout_is_off_inside_a_function(problem, wrap):
    model, images, labels = problem
    expected = attacks.pgd(model, images, labels, 0.5, 1, steps=5)
    noisy = nn.Sequential(model, nn.Dropout()).train()
    result = attacks.pgd(wrap(noisy), images, labels, 0.5, 1, steps=5)
    assert torch.equal(result.adversarial, expected.adversarial) and noisy[1].training


@pytest.mark.filterwarnings("ignore:the model's single output lies in")
@pytest.mark.parametrize(
    "head", [lambda z: z, lambda z: z[:, 0], torch.sigmoid, lambda z: z.sigmoid().squeeze()]
)
def test_a_single_output_stands_for_two_classes(attack, head):
    layer, inputs = nn.Linear(10, 1), torch.rand(12, 10)
    with torch.no_grad():
        layer.bias -= layer(inputs).mean()
    labels = (layer(inputs) > 0).float()  # as BCELoss takes them
    result = attack(lambda x: head(layer(x)), inputs, labels, 0.5, 2)
    assert torch.equal(result.success, ((layer(result.adversarial) > 0) != labels)[:, 0])
    assert result.success.sum() >= 10 and (result.cost > 0).all()


def test_a_small_logit_is_not_taken_for_a_probability_in_silence():
    layer, inputs = nn.Linear(2, 1).requires_grad_(False), torch.tensor([[0.3, 0.0]])
    layer.weight[:], layer.bias[:] = 1, -0.1
    result = attacks.pgd(layer, inputs, [1], 1, 1)
    assert result.success.item() and layer(result.adversarial) < 0
    with pytest.warns(UserWarning, match="read as a probability"):
        attacks.random_search(layer, inputs, [1], 1, 1)


@pytest.mark.parametrize("dtype", [torch.int64, torch.float32, torch.bool])
def test_one_hot_labels_and_targets(problem, dtype):
    model, images, labels = problem
    targets, one_hot = (labels + 1) % 5, torch.eye(5).to(dtype)
    for given, indices in ((None, None), (one_hot[targets], targets)):
        result = attacks.pgd(model, images, one_hot[labels], 0.5, 1, steps=3, targets=given)
        expected = attacks.pgd(model, images, labels, 0.5, 1, steps=3, targets=indices)
        assert torch.equal(result.adversarial, expected.adversarial)
    with pytest.raises(ValueError, match=r"labels.argmax\(1\)"):
        attacks.pgd(model, images, model(images).softmax(1), 0.5, 1)


@pytest.mark.parametrize("name", ["pgd", "random_search", "ensemble"])
def test_side_inputs_need_the_whole_batch(problem, name):
    model, images, _ = problem
    side, attack = 0.05 * torch.randn(8, 5), getattr(attacks, name)

    def conditioned(x):
        return model(x) + side

    arguments = (conditioned, images, conditioned(images).argmax(1), 0.5, torch.linspace(0, 3, 8))
    effort = {"steps" if name == "pgd" else "queries": 20}
    with pytest.raises(RuntimeError, match="whole_batch=True"):
        attack(*arguments, **effort)
    result = attack(*arguments, whole_batch=True, **effort)
    assert torch.equal(result.success, conditioned(result.adversarial).argmax(1) != arguments[2])
    assert 3 <= result.success.sum() < 8


def test_the_whole_batch_changes_no_result(attack, problem):
    expected, result = attack(*problem, 0.5, 1), attack(*problem, 0.5, 1, whole_batch=True)
    torch.testing.assert_close(result.adversarial, expected.adversarial)


@pytest.mark.parametrize("attack", GRADIENT_ATTACKS)
@pytest.mark.parametrize(
    ("before", "finding"),
    [(lambda x: (x * 255).round() / 255, "all zero"), (lambda x: x.sqrt() ** 2, "NaN")],
)
def test_useless_gradients_give_one_warning(problem, attack, before, finding):
    model, images, _ = problem
    images[:, 0, 0, 0] = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        attack(lambda x: model(before(x)), images, model(images).argmax(1), 0.5)
    (warning,) = caught
    assert finding in str(warning.message) and "random_search" in str(warning.message)
    assert warning.filename == __file__


def test_a_win_survives_other_arithmetic():
    model = nn.Sequential(nn.Linear(60, 40), nn.ReLU(), nn.Linear(40, 5)).requires_grad_(False)
    images = torch.rand(20, 60)
    model[2].bias -= model(images).mean(0)
    labels = model(images).argmax(1)
    result = attacks.min_cost(model, images, labels, 0.5)

    def tf32(values):  # ten bits of mantissa
        return ((values.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)

    hidden = (tf32(result.adversarial) @ tf32(model[0].weight).T + model[0].bias).relu()
    rounded = tf32(hidden) @ tf32(model[2].weight).T + model[2].bias
    alone = torch.stack([model(image) for image in result.adversarial])
    assert result.success.all()
    assert (rounded.argmax(1) != labels).all() and (alone.argmax(1) != labels).all()
