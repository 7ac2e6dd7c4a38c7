"""The file of `--weights`: finding a model's tensors in it, and running none of its code."""

from collections import Counter, OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_lpball.command.errors import blaming, is_out_of_memory
from torch_lpball.command.models.file_kinds import Kind, kind_of
from torch_lpball.command.notes import Notes, first_few
from torch_lpball.core.extras import require

State = Mapping[str, Any]

_USUAL_KEYS = ("state_dict", "model_state_dict", "model", "net")
_USUAL_PREFIXES = ("", "module.", "model.", "net.")
_COMPILED = "_orig_mod."  # What torch.compile puts into a key, at any depth.
_ADVICE = "write it as torch.save(net.state_dict(), path)"


class _DictStandIn:
    """Takes the place of a checkpoint's own class, such as that of its hyperparameters."""

    def __new__(cls, *_: object) -> Any:
        return OrderedDict()  # The one type to which torch will give both items and attributes.


class _NumpyStandIn:
    """Takes the place of NumPy's types, whose state is a tuple."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, _: object) -> None:
        pass


def read_state(path: Path) -> State:
    """The `state_dict` in a file, bare or inside a checkpoint."""
    title = f"--weights {path}"
    if not path.is_file():
        raise ValueError(f"{title} is not a file")
    kind = kind_of(path)
    if kind is Kind.SAFETENSORS:
        load_file = require("safetensors.torch", "attacks").load_file
        with blaming(f"{title} is a damaged safetensors file"):
            return load_file(path)
    if kind in (Kind.TORCHSCRIPT, Kind.EXPORTED):
        raise ValueError(f"{title} is {kind.value}; give it as --model, without --weights")
    if kind is not Kind.CHECKPOINT:
        raise ValueError(f"{title} is {kind.value}; {_ADVICE}")
    state = _unpickled(path, title)
    for key in _USUAL_KEYS:
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    if hasattr(state, "_modules"):
        raise ValueError(f"{title} is a whole pickled model, whose code is never run; {_ADVICE}")
    if not isinstance(state, Mapping):
        raise ValueError(f"{title} is {Kind.OTHER.value}; {_ADVICE}")
    # Under any other key, a state gets that key as its prefix.
    nested = {
        f"{key}.{name}": value
        for key, inner in state.items()
        if isinstance(inner, Mapping) and not str(key).endswith("_extra_state")
        for name, value in inner.items()
        if isinstance(value, Tensor)
    }
    return {**state, **nested} if nested else state


def load_weights(model: nn.Module, state: State, path: Path, notes: Notes) -> None:
    """Load all of the model's tensors, from under whatever prefix a wrapper gave them."""
    own, prefix = own_part(model, state, path)
    with blaming(f"--weights {path} does not fit the model"):
        model.load_state_dict(own)
    if prefix:
        notes.facts.append(f"Weights: those whose keys start with {prefix!r}")
    if others := [
        key
        for key, value in state.items()
        if isinstance(value, Tensor) and value.ndim and not _plain(key).startswith(prefix)
    ]:
        notes.warnings.append(
            f"--weights {path} also holds {first_few(others)}, which the model lacks; if they "
            "normalise its input, give --mean and --std"
        )


def own_part(model: nn.Module, state: State, path: Path) -> tuple[State, str]:
    """The part of `state` that belongs to the model, by the model's keys, and its prefix."""
    wanted = {_plain(key): key for key in model.state_dict()}
    matches = Counter(
        key[:start]
        for key in map(_plain, state)
        for start in (0, *(position + 1 for position, letter in enumerate(key) if letter == "."))
        if key[start:] in wanted
    )
    best = [prefix for prefix, count in matches.items() if count == max(matches.values())]
    usual = [prefix for prefix in best if prefix in _USUAL_PREFIXES]
    if len(best) > 1 and len(usual) != 1:
        raise ValueError(
            f"--weights {path} holds several models that could be meant, under {first_few(best)}; "
            "save the state_dict of one by itself"
        )
    prefix = (usual or best or [""])[0]
    if state.keys() == set(wanted.values()):
        return state, ""  # As it is, with the versions of its layers.
    inside = {_plain(key): value for key, value in state.items() if _plain(key).startswith(prefix)}
    own = {key.removeprefix(prefix): value for key, value in inside.items()}
    return {
        wanted.get(key, key): value
        for key, value in own.items()
        if key in wanted or isinstance(value, Tensor)
    }, prefix


def _plain(key: object) -> str:
    return str(key).replace(_COMPILED, "")


def _unpickled(path: Path, title: str) -> Any:
    """Load with `weights_only`. The classes that it would refuse are replaced, never imported."""
    try:
        foreign = sorted(torch.serialization.get_unsafe_globals_in_checkpoint(path))
    except Exception:  # The old format cannot be searched; a damaged file is reported below.
        foreign = ["argparse.Namespace"]
    stand_ins: list[Any] = [
        (_NumpyStandIn if name.startswith("numpy") else _DictStandIn, name) for name in foreign
    ]
    try:
        with torch.serialization.safe_globals(stand_ins):
            return torch.load(path, "cpu", weights_only=True)
    except Exception as error:  # torch's own message suggests switching the safety off.
        if is_out_of_memory(error):
            raise
        raise ValueError(
            f"{title} is a pickle that is damaged, or that cannot be read without running its "
            f"code; {_ADVICE}"
        ) from error
