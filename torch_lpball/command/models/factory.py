"""A model that the user's own function builds."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor, nn

from torch_lpball.command.errors import blaming
from torch_lpball.command.models.checkpoints import load_weights, read_state
from torch_lpball.command.models.victim import Victim, from_module
from torch_lpball.command.notes import Notes, first_few


def load_factory(name: str, weights: Path | None, device: torch.device, notes: Notes) -> Victim:
    """Build `module:factory` or `file.py:factory`."""
    source, _, attribute = name.rpartition(":")
    in_file = source.endswith(".py")
    if in_file and not Path(source).is_file():
        raise ValueError(f"--model {name}: there is no file {source}")
    # An installed command does not import from the current folder by itself.
    sys.path.insert(0, str(Path(source).resolve().parent if in_file else Path.cwd()))
    with blaming(f"cannot build --model {name}"):
        module = _import_file(Path(source)) if in_file else importlib.import_module(source)
        factory = getattr(module, attribute)
        model = factory if isinstance(factory, nn.Module) else factory()
    if not isinstance(model, nn.Module):
        raise ValueError(f"--model {name} must give a torch.nn.Module, got {type(model).__name__}")
    if weights is not None:
        load_weights(model, read_state(weights), weights, notes)
    elif model is not factory and (random := _random_parameters(model, factory)):
        notes.warnings.append(
            f"--model {name} leaves weights random ({first_few(random)}), so the figures say "
            "nothing of a trained model; give --weights"
        )
    else:
        notes.facts.append("Weights: those that the model comes with, as there is no --weights")
    return from_module(model, attribute, device)


def _import_file(path: Path) -> ModuleType:
    """Import this very file, whatever else goes by its name."""
    taken = path.stem in sys.modules
    spec = importlib.util.spec_from_file_location(
        f"_lpball_{path.stem}" if taken else path.stem, path
    )
    assert spec is not None and spec.loader is not None  # It ends in .py.
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _random_parameters(model: nn.Module, factory: Callable[[], nn.Module]) -> list[str]:
    """The parameters that come out otherwise when the model is built a second time."""
    try:
        with torch.random.fork_rng(devices=[]):
            again: dict[str, Tensor] = dict(factory().named_parameters())
        return [
            name
            for name, values in model.named_parameters()
            if not torch.equal(values.nan_to_num(), again[name].nan_to_num())
        ]
    except Exception:  # A factory need not work twice.
        return []
