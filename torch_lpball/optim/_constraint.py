"""`constrain` and the handle that it returns."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import torch
from torch.optim import Optimizer

from ..core.in_place import measure_rows
from ._choice import Choice, Params, read_params
from ._optimizers import stepping_optimizer
from ._others import project_others
from ._run import Run
from ._settings import Settings


def constrain(
    optimizer: Optimizer,
    p: float,
    gamma: float | None = None,
    *,
    sparsity: float | None = None,
    params: Params | None = None,
    scope: Literal["tensor", "global", "row"] = "tensor",
    ramp_steps: int = 0,
    structured: bool = False,
    carry: float = 0.99,
) -> "Constraint":
    """Project the weights onto an lp ball, in place, after every `optimizer.step()`.

    The optimizer is hooked, not wrapped: go on using it as before. No weight changes until the
    next step. From then on, the optimizer's `state_dict` holds the constraint's too.

    Args:
        optimizer: A torch optimizer, or accelerate's or Lightning's wrapper of one.
        p: The exponent of the ball `sum(|w|**p) <= gamma`. Up to 1, it makes exact zeros.
        gamma: The budget of each ball.
        sparsity: The share of exact zeros to reach, in place of `gamma`. Gamma is then chosen
            afresh at each step.
        params: What to constrain: tensors, (name, tensor) pairs, or a module for its matrices
            and kernels. The default is the optimizer's matrices and kernels, so no biases, norms,
            gains or layer scales. Frozen parameters are always left alone.
        scope: A ball for each `"tensor"`, one `"global"` ball over them all, or a ball for each
            `"row"`, which is an output unit: a slice along the first dimension.
        ramp_steps: The number of steps over which the ball tightens, on a cubic, from the model's
            present cost or sparsity to the target. Under `sparsity`, a ramp also lowers the
            exponent from 0.8 to `p` over twice its length, and keeps a `"global"` ball from
            starving a tensor.
        structured: Keep or drop whole output units, and charge each its 2-norm to the power `p`.
            Leave the output layer out of `params`, or it loses classes.
        carry: The share of what a projection removes that is added back before the next one. It
            lets a dropped weight return on a gradient that is small but steady. It nears 1 as the
            learning rate falls, and under `gamma` it fades after the ramp. 0 gives plain projected
            descent.

    Returns:
        A handle to inspect, save or remove the constraint. It works without being kept.

    Examples:
        >>> model = torch.nn.Linear(20, 5)
        >>> optimizer = torch.optim.AdamW(model.named_parameters())
        >>> constraint = constrain(optimizer, p=0.5, sparsity=0.9)
        >>> model(torch.randn(8, 20)).square().mean().backward()
        >>> optimizer.step()
        >>> constraint.report()["weight"].sparsity
        0.9
    """
    optimizer = stepping_optimizer(optimizer)
    settings = Settings(p, gamma, sparsity, scope, structured, ramp_steps, carry)
    run = Run(optimizer, settings, None if params is None else read_params(params))
    run.check()
    run.attach()
    return Constraint(run)


class TensorReport(NamedTuple):
    """How one constrained tensor stands.

    Attributes:
        cost: `sum(|w|**p)` over the whole tensor or, if structured, over its filters' 2-norms.
        sparsity: The share of its entries that are exactly zero.
        numel: The number of its entries.
    """

    cost: float
    sparsity: float
    numel: int


class Constraint:
    """The handle that `constrain` returns.

    Copied or pickled together with its model and optimizer, it constrains the copies.
    """

    def __init__(self, run: Run) -> None:
        self._run = run

    @torch.no_grad()
    def report(self) -> dict[str, TensorReport]:
        """The cost and sparsity of each constrained tensor, by name.

        The names are the model's if the optimizer was built from `model.named_parameters()`, or if
        `params` had names. Under FSDP every rank must call this.
        """
        weights, settings = self._run.weights(), self._run.schedule.settings
        tensors = [weight.tensor for weight in weights]
        measures = measure_rows(tensors, settings.p, settings.structured) if tensors else []
        reports: dict[str, TensorReport] = {}
        for weight, (costs, nonzeros) in zip(weights, measures, strict=True):
            name = f"{weight.label} ({weight.key})" if weight.label in reports else weight.label
            numel = weight.tensor.numel()
            zeros = numel - int(nonzeros.sum())
            reports[name] = TensorReport(costs.sum().item(), zeros / numel, numel)
        return reports

    @torch.no_grad()
    def freeze(self) -> None:
        """Hold the present zeros, and let the other weights train freely from now on.

        Examples:
            >>> model = torch.nn.Linear(3, 1, bias=False)
            >>> model.weight.data = torch.tensor([[1.0, 0.0, 2.0]])
            >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
            >>> constrain(optimizer, p=0.5, sparsity=0.3).freeze()
            >>> model(torch.ones(3)).backward()
            >>> optimizer.step()
            >>> model.weight.data
            tensor([[0.5000, 0.0000, 1.5000]])
        """
        self._run.freeze()

    @torch.no_grad()
    def project(self, params: Params) -> None:
        """Project other weights, such as an EMA or SWA copy, once and in place.

        They go all the way to the target, even during the ramp. After `freeze`, they get the zeros
        that are held. The constraint itself does not change.

        Args:
            params: As in `constrain`, but they may all be frozen. Of a module that has the
                constrained weights under their names, only those are taken.
        """
        project_others(read_params(params), self._run.weights(), self._run.schedule)

    def remove(self) -> None:
        """Stop projecting. The weights stay as they are, and further steps will fill the zeros."""
        self._run.detach()

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of the settings, the ramp's progress, and the remainders or the held zeros.

        It loads with `weights_only=True`. Its tensors are sharded as their parameters are.
        """
        return self._run.save(torch.clone)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from `state_dict`. As with an optimizer, its settings replace the present ones."""
        self._run.load(state_dict)

    def __repr__(self) -> str:
        schedule = self._run.schedule
        return f"Constraint({schedule.settings}{', frozen' if schedule.frozen else ''})"

    # An optimizer loses its hooks when it is copied or pickled, so the copy is hooked afresh.
    def __getstate__(self) -> dict[str, Any]:
        roster = self._run.roster
        choice = roster.choice
        return {
            "optimizer": roster.optimizer,
            "choice": choice and choice.tensors,
            "sift": bool(choice and choice.sift),
            "attached": self._run.attached,
            "state_dict": self.state_dict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved, tensors = state["state_dict"], state["choice"]
        choice = None if tensors is None else Choice(tensors, state.get("sift", False))
        self._run = Run(state["optimizer"], Settings(**saved["settings"]), choice)
        self._run.load(saved)
        if state["attached"]:
            self._run.attach()
