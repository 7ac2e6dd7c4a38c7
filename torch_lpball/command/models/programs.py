"""Files that hold a whole model: from `torch.export`, and TorchScript."""

import logging
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_lpball.command.errors import blaming
from torch_lpball.command.models.victim import Victim, digest, from_module, scores_in

_ARGUMENT_NAME = re.compile(r" ([A-Za-z_]\w*)(?==|, |\)$)")  # In an operator's schema.


def load_script(path: Path, device: torch.device) -> Victim:
    """Load a file of `torch.jit.save`."""
    with blaming(f"--model {path} is TorchScript that cannot be read"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That the format is deprecated.
        module = torch.jit.load(path, map_location="cpu")
    # A trace keeps the mode in which it was made. A script asks for it, and then obeys eval().
    for node in module.inlined_graph.nodes():
        if node.kind().startswith("aten::") and node.schema() != "(no schema)":
            names = _ARGUMENT_NAME.findall(node.schema().rpartition(" -> ")[0])
            if _in_training(dict(zip(names, (v.toIValue() for v in node.inputs()), strict=False))):
                raise ValueError(
                    f"--model {path} was traced in training mode; trace it after .eval()"
                )
    return from_module(module, module.code, device)


def load_exported(path: Path, device: torch.device) -> Victim:
    """Load a file of `torch.export.save`."""
    from torch.export.passes import move_to_device_pass  # Takes a second.

    logging.getLogger("torch.export").setLevel(logging.ERROR)  # It logs tracebacks, then raises.
    try:
        program = move_to_device_pass(torch.export.load(path), device)
    except Exception as error:
        raise ValueError(
            f"--model {path} is a file from torch.export.save that torch {torch.__version__} "
            "cannot read; export the model again with this version"
        ) from error
    if any(_in_training(_arguments(node)) for node in program.graph.nodes):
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
        digest(program.graph_module.code, {**program.state_dict, **program.constants}),
        tuple(side if isinstance(side, int) else None for side in shape),
    )


def _arguments(node: torch.fx.Node) -> dict[str, object]:
    schema = getattr(node.target, "_schema", None)
    names = [argument.name for argument in schema.arguments] if schema else []
    return dict(zip(names, node.args, strict=False), **node.kwargs)


def _in_training(arguments: dict[str, object]) -> bool:
    """Whether this is dropout or batch norm in training mode, which would fake robustness."""
    return arguments.get("train") is True or arguments.get("training") is True


def _for_any_batch(module: nn.Module, least: int, most: int) -> Callable[[Tensor], Tensor]:
    """Split and pad batches to the sizes exported: attacks drop images as they finish."""

    def padded(images: Tensor) -> Tensor:
        filler = images.new_zeros(max(least - len(images), 0), *images.shape[1:])
        batch = torch.cat([images, filler])
        return scores_in(module(batch), len(batch))[: len(images)]

    return lambda images: torch.cat([padded(part) for part in images.split(most)])
