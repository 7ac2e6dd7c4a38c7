"""What `params` means, and which parameters are taken by default."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor, nn

Params = nn.Module | Tensor | Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Mapping[str, Tensor]
Named = tuple[str | None, Tensor]

# What torch's two forms of weight normalisation call their parameters.
GAIN_NAMES = ("weight_g", "weight.original0")
DIRECTION_NAMES = ("weight_v", "weight.original1")
# What DDP, torch.compile, FSDP and activation checkpointing put into a parameter's name.
WRAPPERS = {"module", "_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}


class Choice(NamedTuple):
    """Tensors with their names, if any. Under `sift`, only the matrices among them are meant."""

    tensors: list[Named]
    sift: bool


def read_params(params: Params) -> Choice:
    if isinstance(params, nn.Module):
        return Choice(list(params.named_parameters()), sift=True)
    if isinstance(params, Mapping):
        params = params.items()
    elif isinstance(params, Tensor):
        params = [params]

    tensors: list[Named] = []
    for item in params if isinstance(params, Iterable) else [params]:
        name, tensor = item if isinstance(item, tuple) and len(item) == 2 else (None, item)
        if not isinstance(tensor, Tensor):
            raise TypeError(
                "params must be a module, tensors or (name, tensor) pairs, "
                f"but it holds the {type(tensor).__name__} {tensor!r}"
            )
        tensors.append((name, tensor))
    return Choice(tensors, sift=False)


def normalised(tensors: list[Named]) -> tuple[set[int], set[int]]:
    """The ids of the gains and of the directions of weight normalisation.

    Without names, a gain shows by standing before its direction, with one entry for each row.
    """
    gains = {id(tensor) for name, tensor in tensors if name and name.endswith(GAIN_NAMES)}
    directions = {id(tensor) for name, tensor in tensors if name and name.endswith(DIRECTION_NAMES)}
    for (name, first), (_, second) in pairwise(tensors):
        in_line = first.ndim == second.ndim > 1 and first.shape[0] == second.shape[0]
        if in_line and first.shape[0] == first.numel() < second.numel() and not _is_layer(name):
            gains.add(id(first))
            directions.add(id(second))
    return gains, directions


def matrices(tensors: list[Named], gains: set[int]) -> set[int]:
    """The ids of the tensors that mix features, unlike biases, norms, gains, scales and tokens."""
    candidates = [(name, t) for name, t in tensors if t.ndim > 1 and id(t) not in gains]
    # Where there is nothing else, a padded vector is a lone filter.
    full = [(name, tensor) for name, tensor in candidates if not _is_padded_vector(name, tensor)]
    return {id(tensor) for _, tensor in full or candidates}


def same_name(first: str | None, second: str | None) -> bool:
    """Whether two names can be one parameter's, as a module and a module around it would say."""
    if first is None or second is None:
        return True
    paths = ([part for part in name.split(".") if part not in WRAPPERS] for name in (first, second))
    return all(a == b for a, b in zip(*map(reversed, paths), strict=False))


def _is_layer(name: str | None) -> bool:
    return name is not None and name.rpartition(".")[2] == "weight"


def _is_padded_vector(name: str | None, tensor: Tensor) -> bool:
    """Whether it is shaped to broadcast, as (C, 1, 1) is, and is not a narrow linear layer's."""
    may_be_linear = tensor.ndim == 2 and (name is None or _is_layer(name))
    return max(tensor.shape) == tensor.numel() and not may_be_linear
