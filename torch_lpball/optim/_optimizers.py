"""What a constraint must know of an optimizer: which one steps, and at what rates."""

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ._projection import count_nonzeros

_RUNS_HOOKS = Optimizer.profile_hook_step(lambda: None).__code__


def stepping_optimizer(optimizer: Any) -> Optimizer:
    """`optimizer` if its steps run hooks, and else the one inside it, as with accelerate's."""
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be a torch.optim.Optimizer, got a {type(optimizer).__name__}"
        )
    if _runs_hooks(optimizer):
        return optimizer
    own = set(map(id, parameters(optimizer)))
    for inner in vars(optimizer).values():
        if isinstance(inner, Optimizer) and set(map(id, parameters(inner))) == own:
            return stepping_optimizer(inner)
    raise TypeError(
        f"{type(optimizer).__name__}.step runs no hooks and wraps no optimizer that does, so "
        "nothing would be projected; its __init__ must call torch.optim.Optimizer.__init__"
    )


def parameters(optimizer: Optimizer) -> list[Tensor]:
    return [tensor for group in optimizer.param_groups for tensor in group["params"]]


def learning_rates(optimizer: Optimizer) -> list[float]:
    """Each group's rate, with one wait for a device. A group that has none counts as steady."""
    rates = [1.0 if group.get("lr") is None else group["lr"] for group in optimizer.param_groups]
    away = [rate for rate in rates if isinstance(rate, Tensor) and not rate.is_cpu]
    if away:
        read = torch.cat([rate.reshape(1).to(away[0].device) for rate in away]).tolist()
        values = dict(zip(map(id, away), read, strict=True))
        rates = [values.get(id(rate), rate) for rate in rates]
    return [abs(float(rate)) for rate in rates]


def is_set_up(optimizer: Optimizer, rates: list[float]) -> bool:
    """Whether this step only builds the optimizer's state, as torch.distributed.checkpoint's does.

    Such a step has a rate of zero and gradients of zero. A warm-up's first has real gradients.
    """
    if any(rates):
        return False
    gradients = [t.grad for t in parameters(optimizer) if t.grad is not None and t.numel()]
    if not gradients or any(gradient.layout != torch.strided for gradient in gradients):
        return False
    return not count_nonzeros([gradient for gradient in gradients if not gradient.is_complex()])


def _runs_hooks(optimizer: Optimizer) -> bool:
    def is_torchs(step: Any) -> bool:
        return getattr(step, "__code__", None) is _RUNS_HOOKS

    try:
        optimizer.register_state_dict_pre_hook(lambda _: None).remove()
    except AttributeError:
        return False
    return is_torchs(inspect.unwrap(type(optimizer).step, stop=is_torchs))
