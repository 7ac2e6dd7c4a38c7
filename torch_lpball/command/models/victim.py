"""The model under attack: the built-in one, a user's factory, or an exported program."""

import hashlib
import importlib
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_lpball.cifar.model import IMAGE_SHAPE, load_model


@dataclass(frozen=True)
class Victim:
    """A classifier of images in [0, 1].

    Attributes:
        scores: Maps a batch of images to one score for each class.
        shape: The channels, height and width that it takes, each None where unknown.
        digest: Changes when the weights do.
    """

    scores: Callable[[Tensor], Tensor]
    shape: tuple[int | None, ...]
    digest: str


def load_victim(name: str | None, weights: Path | None, device: torch.device) -> Victim:
    """Load what `--model` and `--weights` name."""
    if name is None:
        model = _with_weights(load_model(), weights).to(device)
        return Victim(model, IMAGE_SHAPE, _digest("", model.state_dict()))
    if name.endswith(".pt2") or os.path.isfile(name):
        if weights is not None:
            raise ValueError("--weights needs --model module:factory; a .pt2 file has its own")
        return _load_exported(Path(name), device)
    model = _with_weights(_build(name), weights).to(device).eval()
    factory = name.rpartition(":")[2]
    return Victim(model, (None, None, None), _digest(factory, model.state_dict()))


def normalising(
    scores: Callable[[Tensor], Any], mean: Sequence[float], std: Sequence[float]
) -> Callable[[Tensor], Tensor]:
    """Normalise inside the model, so that budgets stay in pixel values."""

    def model(images: Tensor) -> Tensor:
        if any(mean) or any(value != 1 for value in std):
            images = images - images.new_tensor(mean)[:, None, None]
            images = images / images.new_tensor(std)[:, None, None]
        output = scores(images)
        return getattr(output, "logits", output)  # Hugging Face models wrap theirs.

    return model


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn whatever a user's code or file raises into a message about `culprit`."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{culprit}: {type(error).__name__}: {error}") from error


def _build(name: str) -> nn.Module:
    source, _, attribute = name.rpartition(":")
    if not source or not attribute:
        raise ValueError(f"--model {name} must be module:factory, file.py:factory or a .pt2 file")
    folder = Path.cwd()  # An installed command does not import from here by itself.
    if source.endswith(".py"):
        folder, source = Path(source).resolve().parent, Path(source).stem
    sys.path.insert(0, str(folder))
    with blaming(f"cannot build --model {name}"):
        factory = getattr(importlib.import_module(source), attribute)
        model = factory if isinstance(factory, nn.Module) else factory()
    if not isinstance(model, nn.Module):
        raise ValueError(f"--model {name} must give a torch.nn.Module, got {type(model).__name__}")
    return model


def _with_weights(model: nn.Module, path: Path | None) -> nn.Module:
    if path is None:
        return model
    if not path.is_file():
        raise ValueError(f"--weights {path} is not a file")
    advice = (
        f"--weights {path} is not a file of tensors; write it as torch.save(net.state_dict(), path)"
    )
    try:
        state = torch.load(path, "cpu", weights_only=True)
    except Exception as error:  # torch's own message suggests switching the safety off.
        raise ValueError(advice) from error
    if not isinstance(state, Mapping):
        raise ValueError(advice)
    for key in ("state_dict", "model_state_dict", "model", "net"):  # Usual in checkpoints.
        if isinstance(state.get(key), Mapping):
            state = state[key]
    with blaming(f"--weights {path} does not fit the model"):
        for prefix in ("module.", "_orig_mod."):  # Left by DataParallel and torch.compile.
            if state.keys() != model.state_dict().keys():
                state = {key.removeprefix(prefix): value for key, value in state.items()}
        model.load_state_dict(state)
    return model


def _load_exported(path: Path, device: torch.device) -> Victim:
    from torch.export.passes import move_to_device_pass  # Takes a second.

    if not path.is_file():
        raise ValueError(f"--model {path} is not a file")
    logging.getLogger("torch.export").setLevel(logging.ERROR)  # It logs tracebacks, then raises.
    try:
        program = move_to_device_pass(torch.export.load(path), device)
    except Exception as error:
        raise ValueError(
            f"--model {path} is not a file from torch.export.save that this torch can read; "
            "for a state_dict, use --model module:factory with --weights"
        ) from error
    if any(map(_is_training, program.graph.nodes)):
        raise ValueError(f"--model {path} was exported in training mode; export it after .eval()")
    names = program.graph_signature.user_inputs
    inputs = [node.meta["val"] for node in program.graph.nodes if node.name in names]
    if len(inputs) != 1 or getattr(inputs[0], "ndim", 0) != 4:
        raise ValueError(f"--model {path} must take one input, (batch, channels, height, width)")
    batch, *shape = inputs[0].shape
    if isinstance(batch, int):
        least = most = batch
    else:
        allowed = program.range_constraints[batch.node.expr]
        least, most = int(allowed.lower), int(min(allowed.upper, 2**31))
    return Victim(
        _for_any_batch(program.module(), least, most),
        tuple(side if isinstance(side, int) else None for side in shape),
        _digest(program.graph_module.code, {**program.state_dict, **program.constants}),
    )


def _is_training(node: torch.fx.Node) -> bool:
    """Whether this is dropout or batch norm in training mode, which would fake robustness."""
    schema = getattr(node.target, "_schema", None)
    names = [argument.name for argument in schema.arguments] if schema else []
    arguments = dict(zip(names, node.args, strict=False), **node.kwargs)
    return arguments.get("train") is True or arguments.get("training") is True


def _for_any_batch(module: nn.Module, least: int, most: int) -> Callable[[Tensor], Tensor]:
    """Split and pad batches to the sizes exported: attacks drop images as they finish."""

    def padded(images: Tensor) -> Tensor:
        filler = images.new_zeros(max(least - len(images), 0), *images.shape[1:])
        output = module(torch.cat([images, filler]))
        return getattr(output, "logits", output)[: len(images)]

    return lambda images: torch.cat([padded(part) for part in images.split(most)])


def _digest(code: str, state: Mapping[str, object]) -> str:
    digest = hashlib.sha256(code.encode())
    for value in state.values():
        if isinstance(value, Tensor):
            dense = value.dequantize() if value.is_quantized else value.to_dense()
            digest.update(dense.detach().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]
