"""Which parameters are taken, and what happens when they are replaced or moved."""

import copy

import pytest
import torch
import torchvision
from emulated import counted
from torch import nn
from torch.nn.utils import parametrizations

from torch_lpball import constrain

LAYERS = (nn.Linear, nn.modules.conv._ConvNd, nn.Embedding)
# Matrices that belong to no such layer: tables of positions, and weights that are used by hand.
OTHER_MATRICES = ("pos_embed", "position_embeddings", "bias_table", "in_proj_weight", "original1")
OTHER_MATRICES += ("c_attn.weight", "c_proj.weight", "c_fc.weight")


def from_timm(name):
    return pytest.importorskip("timm").create_model(name)


def from_transformers(name):
    transformers = pytest.importorskip("transformers")
    config = transformers.AutoConfig.for_model(name, num_hidden_layers=2)
    return transformers.AutoModel.from_config(config)


@pytest.mark.parametrize(
    ("build", "name"),
    [(torchvision.models.get_model, "convnext_tiny")]
    + [(from_timm, name) for name in ("convnextv2_atto", "nf_resnet26", "vit_tiny_patch16_224")]
    + [(from_timm, name) for name in ("swinv2_tiny_window8_256", "resmlp_12_224", "poolformer_s12")]
    + [(from_timm, name) for name in ("xcit_nano_12_p16_224", "edgenext_xx_small")]
    + [(from_transformers, name) for name in ("bert", "gpt2", "llama", "dinov2", "wav2vec2")],
)
def test_the_default_takes_the_layers_weights_and_no_gains_scales_or_tokens(build, name):
    with torch.device("meta"):
        model = build(name)
    layers = {id(m.weight) for m in model.modules() if isinstance(m, LAYERS) and is_plain(m)}
    expected = [
        label
        for label, tensor in model.named_parameters()
        if id(tensor) in layers or label.endswith(OTHER_MATRICES)
    ]
    labels = {id(tensor): label for label, tensor in model.named_parameters()}

    def taken(params):
        weights = constrain(torch.optim.SGD(params), 0.5, sparsity=0.5)._run.weights()
        return [labels[id(weight.tensor)] for weight in weights]

    assert taken(model.named_parameters()) == expected
    # Without its name, this token of shape (1, n) cannot be told from a layer with one output.
    assert [label for label in taken(model.parameters()) if "mask_token" not in label] == expected


def is_plain(layer):
    return "weight" in layer._parameters


@pytest.mark.parametrize("layer", [nn.Linear(1, 8), nn.Linear(8, 1), nn.Conv1d(1, 1, 8)])
def test_a_layer_with_one_input_or_output_is_taken(layer):
    optimizer = torch.optim.SGD(layer.parameters())
    constrain(optimizer, 0.5, sparsity=0.75)
    optimizer.step()
    assert layer.weight.count_nonzero() == 2


@pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")
@pytest.mark.parametrize("normalise", [parametrizations.weight_norm, nn.utils.weight_norm])
@pytest.mark.parametrize("scope", ["tensor", "global", "row"])
@pytest.mark.parametrize("target", [{"sparsity": 0.9}, {"gamma": 3}])
def test_weight_normalisation_keeps_its_gains_and_empties_no_row(
    model, train, normalise, scope, target
):
    gains = []
    for layer in (model[0], model[5]):
        layer.weight.data[0] *= 1e-3
        *_, gain, _ = normalise(layer).parameters()
        gains.append(gain)
    optimizer = torch.optim.SGD(model.parameters(), lr=0)
    constraint = constrain(optimizer, 0.5, scope=scope, **target)
    before = copy.deepcopy(gains)
    train(model, optimizer, range(2))

    assert model(torch.randn(2, 3, 6, 6)).isfinite().all()
    torch.testing.assert_close(gains, before, rtol=0, atol=0)
    reports = constraint.report().values()
    if "sparsity" in target:
        assert [report.sparsity for report in reports] == pytest.approx([0.9] * 3)
    elif scope != "row":
        assert {"tensor": max, "global": sum}[scope](r.cost for r in reports) <= 3 * (1 + 1e-9)


def test_what_would_empty_a_normalised_row_is_not_done():
    layer = parametrizations.weight_norm(nn.Linear(4, 10))
    optimizer = torch.optim.SGD(layer.named_parameters())
    for options in ({"sparsity": 0.5, "structured": True}, {"gamma": 9}):
        with pytest.raises(ValueError, match=r"weight normalisation .*original1"):
            constrain(optimizer, 0, **options)
    with pytest.warns(RuntimeWarning, match="stays short of sparsity=0.9"):
        constrain(optimizer, 0.5, sparsity=0.9)
    optimizer.step()
    assert layer.weight.count_nonzero(dim=1).tolist() == [1] * 10


@pytest.mark.parametrize("choose", [lambda _: None, lambda m: m[:-1], lambda m: m[3].weight])
@pytest.mark.parametrize("pause", [0, 2])
def test_swapped_parameters_are_followed(make_model, train, choose, pause):
    def run(swap):
        model = make_model()
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        constraint = constrain(optimizer, 0.5, sparsity=0.9, ramp_steps=4, params=choose(model))
        train(model, optimizer, range(pause))
        if swap:  # As accelerate does for FSDP2.
            model = copy.deepcopy(model)
            optimizer.param_groups[0]["params"] = list(model.parameters())
            model, optimizer, _ = copy.deepcopy((model, optimizer, constraint))
        train(model, optimizer, range(pause, 5))
        return model.state_dict()

    torch.testing.assert_close(run(swap=True), run(swap=False), rtol=0, atol=0)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    "replace", [lambda params: [], lambda params: [nn.Parameter(t.flatten()) for t in params]]
)
def test_parameters_that_cannot_be_followed_are_an_error(model, replace, named):
    optimizer = torch.optim.SGD(model.named_parameters())
    constrain(optimizer, 0.5, sparsity=0.9, params=model if named else None)
    optimizer.param_groups[0]["params"] = replace(model.parameters())
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"constrained parameter 0\.weight .* has"):
            optimizer.step()


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("target", [{"sparsity": 0.8, "scope": "global"}, {"gamma": 6}])
def test_the_state_follows_a_model_that_moves_after_loading(device, target, frozen):
    def begin():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(8, 12), nn.Linear(12, 4))
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        return model, optimizer, constrain(optimizer, 0.5, ramp_steps=4, **target)

    def step(model, optimizer):
        for tensor in model.parameters():
            tensor.grad = tensor.detach().cos()
        optimizer.step()

    original, moved = begin(), begin()
    for _ in range(2):
        step(*original[:2])
    if frozen:
        original[2].freeze()
    for part, saved in zip(moved, original, strict=True):
        part.load_state_dict(saved.state_dict())
    moved[0].to(device)
    for _ in range(3):
        step(*original[:2])
        step(*moved[:2])
    assert all(saved.device == device for saved in moved[2].state_dict()["carried"].values())
    torch.testing.assert_close(moved[0].cpu().state_dict(), original[0].state_dict())


@pytest.mark.parametrize("scope", ["tensor", "global"])
def test_a_step_waits_for_the_device_a_few_times_however_many_tensors(device, scope):
    weights = [nn.Parameter(torch.randn(6, 6).to(device)) for _ in range(12)]
    optimizer = torch.optim.SGD(weights, lr=0.1)
    with torch.device(device):
        constraint = constrain(optimizer, 0.5, sparsity=0.5, ramp_steps=2, scope=scope)
        for rate in (0, 0.1, 0.1):
            optimizer.param_groups[0]["lr"] = rate
            for weight in weights:
                weight.grad = torch.ones_like(weight)
            with counted() as counts:
                optimizer.step()
            assert counts.waits <= 6
        assert sum(report.sparsity for report in constraint.report().values()) == pytest.approx(6)
