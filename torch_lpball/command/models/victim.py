"""The model under attack, as every way of naming one hands it over."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_lpball.command.data.framing import Framing

Scores = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Victim:
    """A classifier, and what it tells about itself.

    Attributes:
        forward: Maps a batch of normalised images to whatever the model returns.
        digest: Changes when the weights do.
        shape: The channels, height and width that it takes, each None where unknown.
        framing: How its library scales and crops a picture.
        mean: What its library subtracts from each channel of an image in [0, 1].
        std: What its library then divides by.
        classes: The names of its outputs.
    """

    forward: Callable[[Tensor], Any]
    digest: str
    shape: tuple[int | None, ...] = (None, None, None)
    framing: Framing | None = None
    mean: Sequence[float] = (0.0,)
    std: Sequence[float] = (1.0,)
    classes: list[str] | None = None


def from_module(module: nn.Module, code: str, device: torch.device, **known: Any) -> Victim:
    """Ready a module for attacks. `code` stands for its architecture in the digest."""
    fingerprint = digest(code, module.state_dict())
    for parameter in module.parameters():  # Autograd then keeps far fewer activations.
        if not nn.parameter.is_lazy(parameter):
            parameter.requires_grad_(False)
    return Victim(module.to(device).eval(), fingerprint, **known)


def digest(code: str, state: Mapping[str, object]) -> str:
    """A short hash of some text and the tensors of a state."""
    hashed = hashlib.sha256(code.encode())
    for value in state.values():
        if isinstance(value, Tensor):
            dense = value.dequantize() if value.is_quantized else value.to_dense()
            hashed.update(dense.detach().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return hashed.hexdigest()[:16]


def normalising(
    forward: Callable[[Tensor], Any], mean: list[float], std: list[float], device: torch.device
) -> Scores:
    """Normalise inside the model, so that budgets stay in pixel values."""
    shift, scale = torch.tensor([mean, std], device="cpu").to(device)[:, :, None, None]
    plain = not any(mean) and set(std) == {1}

    def model(images: Tensor) -> Tensor:
        return scores_in(forward(images if plain else (images - shift) / scale), len(images))

    return model


def scores_in(output: Any, batch: int) -> Tensor:
    """The scores in what a model returns."""
    return getattr(output, "logits", output)
