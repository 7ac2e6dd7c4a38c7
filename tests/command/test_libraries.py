"""Models by name, built on the spot, against each library's own pipeline."""

import json
import sys
from pathlib import Path
from urllib.error import URLError

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers
from PIL import Image

NAMES = ["red", "green", "blue"]
LABELS = {"id2label": dict(enumerate(NAMES)), "label2id": {n: i for i, n in enumerate(NAMES)}}
SCALING = {"image_mean": [0.4, 0.5, 0.6], "image_std": [0.2, 0.3, 0.4]}


@pytest.fixture
def photo(toy):
    noise = np.random.default_rng(0).integers(256, size=(53, 71, 3), dtype=np.uint8)
    Image.fromarray(noise).save("photo.png")
    return Image.open("photo.png")


@torch.no_grad()
def assert_same_logits(experiment, expected):
    classifier = experiment.classifier
    logits = classifier.scores(classifier.inputs(experiment.read(0)[None]))
    torch.testing.assert_close(logits, expected, rtol=0, atol=1e-4 * expected.std().item())


def small_resnet(head=transformers.ResNetForImageClassification):
    sizes = {"embedding_size": 8, "hidden_sizes": [8], "depths": [1]}
    model = head(transformers.ResNetConfig(**sizes, **LABELS)).eval()
    model.save_pretrained("net")
    return model


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("ConvNext", {"size": {"shortest_edge": 28}, "crop_pct": 0.8, **SCALING}),
        ("ViT", {"size": {"height": 24, "width": 32}, **SCALING}),
        ("ViT", {"size": {"height": 24, "width": 24}, "do_rescale": False, "do_normalize": False}),
        ("MobileViT", {"size": {"shortest_edge": 30}, "crop_size": {"height": 24, "width": 24}}),
    ],
)
def test_transformers(photo, prepared, kind, options):
    model = small_resnet()
    processor = getattr(transformers, f"{kind}ImageProcessor")(**options)
    processor.save_pretrained("net")
    experiment, notes = prepared("photo.png", "--model", "hf:net")
    inputs = processor(photo, return_tensors="pt")["pixel_values"].float()
    assert_same_logits(experiment, model(inputs).logits)
    assert (experiment.settings.classes, notes.warnings) == (NAMES, [])


def test_flags_override_the_configuration_and_folders_find_the_models_names(command):
    small_resnet()
    transformers.ConvNextImageProcessor(crop_pct=0.8, **SCALING).save_pretrained("net")
    flags = ["--size", "8", "--std", "0.5", "--interpolation", "nearest", "--steps", "2"]
    results = command("data", "--model", "net", *flags)
    expected = {"shape": [3, 8, 8], "mean": [0.4, 0.5, 0.6], "std": [0.5] * 3, "crop": 0.8}
    assert (expected | {"interpolation": "nearest"}).items() <= results["settings"].items()
    assert [record["label"] for record in results["images"]] == [2, 1, 0] * 2


def test_a_backbone_gets_no_random_head(photo, prepared):
    small_resnet(transformers.ResNetModel)
    with pytest.raises(ValueError, match="no trained classifier"):
        prepared("photo.png", "--model", "hf:net")


def test_remote_code_is_never_run(photo, prepared):
    Path("net").mkdir()
    Path("net/own.py").write_text("open('ran', 'w')")
    config = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    Path("net/config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match="custom code"):
        prepared("photo.png", "--model", "hf:net")
    assert not Path("ran").exists()


@pytest.mark.parametrize("crop_mode", ["center", "squash"])
def test_timm(photo, prepared, crop_mode):
    config = {"input_size": (3, 32, 32), "crop_pct": 0.8, "crop_mode": crop_mode}
    model = timm.create_model("test_resnet", num_classes=3, pretrained_cfg_overlay=config).eval()
    timm.models.save_for_hf(model, "net", model_config={"label_names": NAMES})
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    experiment, _ = prepared("photo.png", "--model", "timm:net")
    assert_same_logits(experiment, model(transform(photo)[None]))
    assert experiment.settings.classes == NAMES
    # A flag hands the framing from timm's code to ours, which must do the same.
    ours, _ = prepared("photo.png", "--model", "timm:net", "--crop", 0.79999)
    assert (ours.read(0).int() - experiment.read(0)).abs().max() <= 1


def test_a_named_architecture_takes_fine_tuned_weights(photo, prepared):
    model = timm.create_model("test_resnet", num_classes=3).eval()
    torch.save(model.state_dict(), "tuned.pt")
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    experiment, _ = prepared("photo.png", "--model", "timm:test_resnet", "--weights", "tuned.pt")
    assert_same_logits(experiment, model(transform(photo)[None]))


def test_torchvision(photo, command, prepared, monkeypatch, capsys):
    def offline(*_, **__):
        raise URLError("no network")

    monkeypatch.setenv("TORCH_HOME", "cache")
    monkeypatch.setattr(torch.hub, "download_url_to_file", offline)
    command("photo.png", "--model", "torchvision:squeezenet1_1", status=2)
    assert "check its name, and the network: URLError" in capsys.readouterr().err

    model, published = torchvision.models.squeezenet1_1(), torchvision.models.SqueezeNet1_1_Weights
    torch.save(model.state_dict(), Path("cache/hub/checkpoints", Path(published.DEFAULT.url).name))
    experiment, _ = prepared("photo.png", "--model", "torchvision:squeezenet1_1")
    assert_same_logits(experiment, model.eval()(published.DEFAULT.transforms()(photo)[None]))
    assert experiment.settings.classes[:2] == ["tench", "goldfish"]


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("timm:resnet18", "'models' extra"),
        ("hf:./nowhere", "no folder ./nowhere"),
        ("torchvision:resnet19", "no classifier 'resnet19'"),
    ],
)
def test_a_model_that_cannot_be_had_gets_one_line(attack, monkeypatch, capsys, name, named):
    monkeypatch.setitem(sys.modules, "timm", None)
    attack("--model", name, status=2)
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line
