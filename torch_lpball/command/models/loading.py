"""Which kind of model `--model` names."""

import os
from pathlib import Path

import torch

from torch_lpball.cifar.model import CLASSES, IMAGE_SHAPE, load_model
from torch_lpball.command.models import programs
from torch_lpball.command.models.checkpoints import load_weights, read_state
from torch_lpball.command.models.factory import load_factory
from torch_lpball.command.models.file_kinds import Kind, kind_of
from torch_lpball.command.models.libraries import LIBRARIES, load_named
from torch_lpball.command.models.victim import Victim, from_module
from torch_lpball.command.notes import Notes

_FORMS = "timm:NAME, hf:NAME, torchvision:NAME, module:factory, file.py:factory or a model's file"


def load_victim(
    name: str | None, weights: Path | None, device: torch.device, notes: Notes
) -> Victim:
    """Load what `--model` and `--weights` name."""
    loaded = "" if weights is None else f", with the weights of {weights}"
    notes.facts.append(f"Model: {name or 'the built-in CIFAR-10 classifier'}{loaded}")
    if name is None:
        model = load_model()
        if weights is not None:
            load_weights(model, read_state(weights), weights, notes)
        return from_module(model, "", device, shape=IMAGE_SHAPE, classes=list(CLASSES))
    if name.endswith(".pt2") or os.path.isfile(name):
        return _load_file(Path(name), weights, device)
    if Path(name, "config.json").is_file():
        return load_named("hf", name, weights, device, notes)
    library, colon, rest = name.partition(":")
    if library in LIBRARIES and rest and not os.path.isfile(f"{library}.py"):
        return load_named(library, rest, weights, device, notes)
    if not colon or name.startswith(":") or name.endswith(":"):
        raise ValueError(f"--model {name} is not a file; give {_FORMS}")
    return load_factory(name, weights, device, notes)


def _load_file(path: Path, weights: Path | None, device: torch.device) -> Victim:
    if not path.is_file():
        raise ValueError(f"--model {path} is not a file")
    if path.suffix == ".py":
        raise ValueError(f"--model {path} needs the name of its factory, as in {path}:build")
    kind = kind_of(path)
    if kind in (Kind.CHECKPOINT, Kind.SAFETENSORS):
        raise ValueError(
            f"--model {path} is {kind.value}, which does not say how to run its weights; give it "
            "as --weights, with --model file.py:factory or timm:NAME, or use torch.export.save"
        )
    if kind not in (Kind.TORCHSCRIPT, Kind.EXPORTED):
        raise ValueError(
            f"--model {path} is {kind.value}; a model's file comes from torch.export.save or "
            "torch.jit.save"
        )
    if weights is not None:
        raise ValueError(f"--weights needs --model module:factory; {path} has its own")
    load = programs.load_script if kind is Kind.TORCHSCRIPT else programs.load_exported
    return load(path, device)
