"""One call of an attack: its checked arguments, and the way from them to a result."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ParamSpec

import torch
from torch import Tensor

from torch_lpball.attacks._checks import Numbers, check_budgets, check_classes, check_images
from torch_lpball.attacks._goal import Goal
from torch_lpball.attacks._run import AttackResult, Run
from torch_lpball.attacks._slots import take_rows
from torch_lpball.attacks._threat import Threat
from torch_lpball.attacks._victim import Model, Victim, warn_of_gradients
from torch_lpball.core.checks import check_generator
from torch_lpball.core.devices import widest_float
from torch_lpball.core.extras import require

Arguments = ParamSpec("Arguments")


def outside_inference_mode(
    attack: Callable[Arguments, AttackResult],
) -> Callable[Arguments, AttackResult]:
    """Leave that mode only if it is on, since leaving it resets autograd's other settings too."""

    @wraps(attack)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> AttackResult:
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
            return attack(*args, **kwargs)

    return run


@dataclass(frozen=True)
class Job:
    """The images to attack, and on what terms. Only `inputs` may lie on another device."""

    victim: Victim
    inputs: Tensor
    labels: Tensor
    goal: Goal
    gamma: Tensor
    threat: Threat
    seed: int
    progress: bool

    @classmethod
    def checked(
        cls,
        model: Model,
        inputs: Tensor,
        labels: Tensor,
        p: float,
        gamma: Numbers,
        *,
        targets: Tensor | int | None,
        whole_batch: bool,
        generator: torch.Generator | None,
        progress: bool,
        **threat: Any,
    ) -> "Job":
        victim, inputs = Victim(model, whole_batch), check_images("inputs", inputs)
        labels = check_classes("labels", labels, len(inputs))
        goal = Goal(labels, targeted=False)
        if targets is not None:
            goal = Goal(check_classes("targets", targets, len(inputs)), targeted=True)
        check_generator(generator)
        generator = generator or torch.Generator().manual_seed(0)
        return cls(
            victim=victim,
            inputs=inputs,
            labels=labels,
            goal=goal,
            gamma=check_budgets(gamma, len(inputs)),
            threat=Threat.checked(inputs.shape, p, **threat),
            seed=int(torch.randint(2**31, (), generator=generator, device=generator.device)),
            progress=progress,
        )

    def for_images(self, rows: Tensor) -> "Job":
        own = ("inputs", "labels", "goal", "gamma")
        parts = {name: take_rows(getattr(self, name), rows) for name in own}
        return replace(self, threat=self.threat.for_images(rows), **parts)

    def carry_out(self, search: Callable[[Run], None], steps: int, name: str) -> AttackResult:
        """Attack all images at once, and report gradients that were of no use."""
        if not len(self.inputs):
            return self.blank_result()
        with self.victim.borrowed():
            run = self.run(search, steps, name)
        warn_of_gradients(run.gradient_faults(), len(self.inputs))
        return run.result()

    def run(self, search: Callable[[Run], None], steps: int, name: str) -> Run:
        with ExitStack() as stack:
            run = Run(
                self.victim, self.inputs, self.labels, self.goal, self.gamma, self.threat, self.seed
            )
            if self.progress:
                bar = require("tqdm.auto", "attacks").tqdm
                run.on_step = stack.enter_context(
                    bar(total=steps, desc=name, unit="step", leave=False)
                ).update
            search(run)
        return run

    def blank_result(self) -> AttackResult:
        inputs, count = self.inputs, len(self.inputs)
        return AttackResult(
            adversarial=inputs.new_empty(inputs.shape),
            success=inputs.new_zeros(count, dtype=torch.bool),
            cost=inputs.new_zeros(count, dtype=widest_float(inputs.device)),
            queries=inputs.new_zeros(count, dtype=torch.int64),
        )
