"""Models by name, from timm, transformers and torchvision, with what each knows of its input."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_lpball.command.errors import blaming
from torch_lpball.command.models.checkpoints import load_weights, own_part, read_state
from torch_lpball.command.models.preprocessing import Preprocessing
from torch_lpball.command.models.victim import Victim, from_module
from torch_lpball.command.notes import Notes, first_few
from torch_lpball.core.extras import require


class _Request(NamedTuple):
    name: str
    pretrained: bool
    outputs: int | None = None  # In place of the published number.


class _Loaded(NamedTuple):
    model: nn.Module
    preprocessing: Preprocessing | None
    classes: list[str] | None
    untrained: list[str]  # The tensors that the published weights lack.


def load_named(
    library: str, name: str, weights: Path | None, device: torch.device, notes: Notes
) -> Victim:
    """Load `library:name`, with its published weights or with the user's."""
    title = f"--model {library}:{name}"
    module, extra, loader = LIBRARIES[library]
    package, name = require(module, extra), os.path.expanduser(name)
    if (name.startswith(".") or os.path.isabs(name)) and not os.path.isdir(name):
        raise ValueError(f"{title}: there is no folder {name}")

    def load(request: _Request) -> _Loaded:
        with _quietly(), blaming(f"cannot load {title}; check its name, and the network"):
            return loader(package, request)

    state = None if weights is None else read_state(weights)
    model, preprocessing, classes, untrained = load(_Request(name, pretrained=state is None))
    if untrained:
        raise ValueError(
            f"{title} is no trained classifier: it has no weights for {first_few(untrained)}"
        )
    if weights is not None and state is not None:
        head, published = list(model.named_parameters())[-1]
        outputs = len(own_part(model, state, weights)[0].get(head, published))
        if outputs != len(published):  # Fine-tuned to other classes.
            model, classes = load(_Request(name, False, outputs)).model, None
        load_weights(model, state, weights, notes)
    if preprocessing is None:
        notes.warnings.append(f"{title} has no image processor; give --size, --mean and --std")
        return from_module(model, type(model).__name__, device, classes=classes)
    with _quietly(), blaming(f"the preprocessing of {title} is not supported"):
        return preprocessing.victim(model, classes, device)


def _timm(timm: ModuleType, request: _Request) -> _Loaded:
    name = request.name
    if os.path.isfile(os.path.join(name, "config.json")):
        name = f"local-dir:{name}"
    elif "/" in name and ":" not in name:
        name = f"hf-hub:{name}"
    model = timm.create_model(name, pretrained=request.pretrained, num_classes=request.outputs)
    config = timm.data.resolve_model_data_config(model)
    preprocessing = Preprocessing(
        timm.data.create_transform(**config),
        channels=config["input_size"][0],
        crop=min(config["crop_pct"], 1.0),
        interpolation=config["interpolation"],
        stretch=config["crop_mode"] == "squash",
    )
    classes = model.pretrained_cfg.get("label_names")
    if not classes and (subset := timm.data.infer_imagenet_subset(model)):
        described = timm.data.ImageNetInfo(subset).label_descriptions(as_dict=True)
        classes = [f"{synset} {words}" for synset, words in described.items()]
    # Without a head it returns features, which would pass for scores.
    return _Loaded(model, preprocessing, classes or None, [] if model.num_classes else ["a head"])


def _transformers(transformers: ModuleType, request: _Request) -> _Loaded:
    if not sys.stderr.isatty():
        transformers.utils.logging.disable_progress_bar()
    name, automatic = request.name, transformers.AutoModelForImageClassification
    config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    untrained = []
    if request.pretrained:
        model, report = automatic.from_pretrained(
            name, trust_remote_code=False, weights_only=True, output_loading_info=True
        )
        untrained = sorted(key for key in report["missing_keys"] if "num_batches" not in key)
    else:
        config.num_labels = request.outputs or config.num_labels
        model = automatic.from_config(config, trust_remote_code=False)
    try:
        processor = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    except OSError:
        if not os.path.isdir(name):
            raise
        preprocessing = None  # save_pretrained of a model alone writes none.
    else:
        preprocessing = _described(processor, getattr(config, "num_channels", 3))
    classes = [str(config.id2label.get(index, index)) for index in range(config.num_labels)]
    unnamed = len(classes) == 1 or all(re.fullmatch(r"LABEL_\d+", each) for each in classes)
    return _Loaded(model.float(), preprocessing, None if unnamed else classes, untrained)


def _described(processor: Any, channels: int) -> Preprocessing:
    """The processors of transformers name their sizes in several ways."""
    size = dict(getattr(processor, "size", None) or {})
    scaled = size.get("shortest_edge") or size.get("height")
    crop = getattr(processor, "crop_pct", None) or 1.0
    if getattr(processor, "do_center_crop", False) and scaled and crop == 1:
        crop = min(dict(processor.crop_size)["height"] / scaled, 1.0)
    resample = getattr(processor, "resample", None)
    filters = require("PIL.Image", "attacks").Resampling
    return Preprocessing(
        lambda image: processor(images=image, return_tensors="pt")["pixel_values"][0],
        channels=channels,
        crop=crop,
        interpolation=filters(resample).name.lower() if isinstance(resample, int) else "bicubic",
        stretch=bool(size.get("height")),
    )


def _torchvision(models: ModuleType, request: _Request) -> _Loaded:
    name, _, version = request.name.partition(".")
    if name.lower() not in models.list_models(models):
        raise LookupError(f"torchvision has no classifier {name!r}")
    published = models.get_model_weights(name)[version.upper() or "DEFAULT"]
    classes = list(published.meta["categories"])
    if request.pretrained:
        model = models.get_model(name, weights=published)
    else:
        model = models.get_model(name, num_classes=request.outputs or len(classes))
    transform = published.transforms()
    preprocessing = Preprocessing(
        transform,
        channels=3,
        crop=transform.crop_size[0] / transform.resize_size[0],
        interpolation=transform.interpolation.value,
    )
    return _Loaded(model, preprocessing, classes, [])


@contextmanager
def _quietly() -> Iterator[None]:
    """The libraries log every retry of a download, and their advice to programmers."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


# For each prefix: the module to import, the extra that installs it, and the loader.
LIBRARIES: dict[str, tuple[str, str, Callable[[ModuleType, _Request], _Loaded]]] = {
    "timm": ("timm", "models", _timm),
    "hf": ("transformers", "models", _transformers),
    "torchvision": ("torchvision.models", "attacks", _torchvision),
}
