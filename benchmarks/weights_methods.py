"""The ways to sparsify that weights_accuracy.py compares. All tighten on the same cubic."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.utils import prune

from torch_lpball import constrain


class Dense:
    """Plain training with Adam, which the other methods add to."""

    def __init__(self, model: nn.Module, lr: float, sparsity: float, ramp_steps: int) -> None:
        self.layers = [m for m in model.modules() if isinstance(m, nn.Conv2d | nn.Linear)]
        self.sparsity, self.ramp_steps = sparsity, ramp_steps
        self.optimizer = torch.optim.Adam(self.trained(model), lr, fused=True)

    def trained(self, model: nn.Module) -> Iterable[Tensor]:
        return model.parameters()

    def step(self, number: int) -> None:
        self.optimizer.step()

    def zeros_wanted(self, number: int) -> int:
        weights = sum(layer.weight.numel() for layer in self.layers)
        return round(weights * self.sparsity * (1 - max(0, 1 - number / self.ramp_steps) ** 3))


class Constrained(Dense):
    """`constrain` with its default settings."""

    def __init__(self, model: nn.Module, lr: float, sparsity: float, ramp_steps: int) -> None:
        super().__init__(model, lr, sparsity, ramp_steps)
        constrain(self.optimizer, 0.5, sparsity=sparsity, scope="global", ramp_steps=ramp_steps)


class Feather(Dense):
    """Glentis Georgoulakis, Retsinas and Maragos, BMVC 2023.

    The optimizer trains dense weights w. The network uses `sign(w) (|w|**3 - T**3)**(1/3)`, or zero
    below the global threshold T, and the gradient passes straight through. For targets of 95 % and
    more, the gradients of pruned weights are halved.
    """

    def trained(self, model: nn.Module) -> Iterable[Tensor]:
        self.dense = {layer.weight: layer.weight.detach().clone() for layer in self.layers}
        return [self.dense.get(tensor, tensor) for tensor in model.parameters()]

    @torch.no_grad()
    def step(self, number: int) -> None:
        damping = 0.5 if self.sparsity >= 0.95 else 1.0
        for weight, dense in self.dense.items():
            dense.grad = torch.where(weight == 0, damping * weight.grad, weight.grad)
        self.optimizer.step()

        magnitudes = torch.cat([dense.flatten() for dense in self.dense.values()]).abs()
        threshold = magnitudes.kthvalue(max(1, self.zeros_wanted(number))).values
        for weight, dense in self.dense.items():
            weight.copy_((dense.abs() ** 3 - threshold**3).relu() ** (1 / 3) * dense.sign())


class MagnitudePruning(Dense):
    """Gradual pruning of the smallest remaining weights, with `torch.nn.utils.prune`."""

    INTERVAL = 2

    def __init__(self, model: nn.Module, lr: float, sparsity: float, ramp_steps: int) -> None:
        # torch.nn.utils.prune takes only contiguous weights. Channels-last images keep the speed.
        super().__init__(model.to(memory_format=torch.contiguous_format), lr, sparsity, ramp_steps)

    def step(self, number: int) -> None:
        self.optimizer.step()
        if number > self.ramp_steps or (number % self.INTERVAL and number < self.ramp_steps):
            return
        # A pruned layer's `weight` dates from its last forward pass, before the optimizer's step.
        scores = {
            (layer, "weight"): getattr(layer, "weight_orig", layer.weight).detach()
            for layer in self.layers
        }
        zeros = sum(int((layer.weight == 0).sum()) for layer in self.layers)
        amount = max(0, self.zeros_wanted(number) - zeros)
        prune.global_unstructured(list(scores), prune.L1Unstructured, scores, amount=amount)


METHODS = {"constrain": Constrained, "feather": Feather, "magnitude": MagnitudePruning}
