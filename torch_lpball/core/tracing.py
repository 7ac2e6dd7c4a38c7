"""Who is watching a tensor: autograd, a transform, a tracer, or nobody.

torch's private names are used here alone. Without them every tensor counts as watched, which is
slower, and forward mode is refused as it is in a compiled program.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_in_transform = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
_in_dispatch_mode = getattr(torch._C, "_len_torch_dispatch_stack", lambda: True)
_PLAIN = (Tensor, torch.nn.Parameter)


def in_forward_mode() -> bool:
    level = getattr(forward_ad, "_current_level", None)
    if level is not None:
        return level >= 0
    try:
        with forward_ad.dual_level():
            return False
    except RuntimeError:  # Levels cannot be nested.
        return True


def is_traced() -> bool:
    """Whether the code is being recorded, so that values are not to be looked at."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_concrete(*values: Any) -> bool:
    """Whether the tensors among `values` hold numbers that no tracer or transform is watching."""
    if is_traced() or _in_transform() or _in_dispatch_mode():
        return False
    return all(_holds_numbers(value) for value in values if isinstance(value, Tensor))


def _holds_numbers(tensor: Tensor) -> bool:
    if type(tensor) in _PLAIN:
        return not tensor.is_meta
    # A device that is written in Python has a subclass for its tensors. So do fake tensors.
    return not (tensor.is_cpu or tensor.is_meta or hasattr(tensor, "fake_mode"))


def is_watched(values: Iterable[Tensor | float | None]) -> bool:
    """Whether autograd, a transform or a tracer must see what is done with the tensors."""
    if is_traced() or _in_transform() or _in_dispatch_mode() or in_forward_mode():
        return True
    for value in values:
        if value is None or isinstance(value, float):
            continue
        if not _holds_numbers(value) or (value.requires_grad and torch.is_grad_enabled()):
            return True
    return False


def constant(values: Tensor) -> Tensor:
    """`values.detach()` that lasts: decomposing an exported program removes every `detach`."""
    return _constant(values) if torch.compiler.is_exporting() else values.detach()


@torch.library.custom_op("torch_lpball::constant", mutates_args=())
def _constant(values: Tensor) -> Tensor:
    return values.clone()


_constant.register_fake(lambda values: torch.empty_like(values))
_constant.register_autograd(
    lambda ctx, grad: None,
    setup_context=lambda ctx, inputs, output: ctx.mark_non_differentiable(output),
)
