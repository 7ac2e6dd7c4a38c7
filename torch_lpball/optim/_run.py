"""A constraint at work: its hooks on the optimizer's steps and checkpoints."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from ..core.warn import warn
from . import _state
from ._choice import Choice
from ._copies import CopyWatch
from ._optimizers import is_set_up, learning_rates, parameters
from ._projection import check_targets, count_nonzeros, hold_zeros, measure_starts, project_step
from ._schedule import Schedule
from ._settings import Settings
from ._weights import Roster, Weight

STATE_KEY = "torch_lpball"  # In an optimizer's state_dict: the list of its constraints' states.
PRUNED_FROM = 0.01  # A dense model has a few zeros too, such as a padding token's embedding.


class Run:
    """Everything that one call of `constrain` keeps. The optimizer's hooks keep it alive."""

    def __init__(self, optimizer: Optimizer, settings: Settings, choice: Choice | None) -> None:
        self.roster = Roster(optimizer, choice)
        self.schedule = Schedule(settings)
        self._watch = CopyWatch()
        self._hooks: list[RemovableHandle] = []
        self._stepping = False
        self._not_resumed: str | None = None  # Why loading the optimizer did not load this too.

    @property
    def attached(self) -> bool:
        return bool(self._hooks)

    def weights(self) -> list[Weight]:
        return self.roster.active(self.schedule.rule)

    def check(self) -> None:
        """Raise unless there are weights, which the optimizer trains and the settings suit."""
        owned, choice = set(map(id, parameters(self.roster.optimizer))), self.roster.choice
        for name, tensor in choice.tensors if choice else ():
            meant = tensor.requires_grad and not (choice and choice.sift and tensor.ndim < 2)
            if meant and id(tensor) not in owned:
                raise ValueError(
                    f"params holds {name or 'a tensor'} of shape {tuple(tensor.shape)}, which the "
                    "optimizer does not train; pass the very parameters that it was given"
                )
        if not self.weights():
            raise ValueError(
                "there is nothing to constrain: give params that are trainable and in the "
                "optimizer (by default, only matrices and kernels are taken)"
            )
        check_targets(self.weights(), self.schedule.settings)

    def attach(self) -> None:
        optimizer = self.roster.optimizer
        self._hooks = [
            optimizer.register_step_pre_hook(torch.compiler.disable(self._before_step)),
            optimizer.register_step_post_hook(torch.compiler.disable(self._after_step)),
            optimizer.register_state_dict_post_hook(self._save_with_optimizer),
            optimizer.register_load_state_dict_pre_hook(self._load_with_optimizer),
        ]

    def detach(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def freeze(self) -> None:
        weights = self.weights()
        if not self._share_of_zeros(weights):
            warn("the weights have no zeros to hold; load or train them before freeze()")
        for weight in self.roster.everything():
            weight.forget()
        for weight in weights:
            weight.held_zeros()
        self.schedule.frozen = True

    @torch.no_grad()
    def save(self, keep: Callable[[Tensor], Tensor]) -> dict[str, Any]:
        return _state.save(self.roster, self.schedule, keep)

    @torch.no_grad()
    def load(self, state: Mapping[str, Any]) -> None:
        self.schedule = _state.read(state, self.roster)
        _state.restore(state, self.roster)
        self._watch.excuse()

    @torch.no_grad()
    def _before_step(self, *_: Any) -> None:
        self._watch.before_step()
        self._stepping = True
        schedule = self.schedule
        if self._not_resumed:
            self._warn_of_restart()
        # Both are taken now because the step fills any zeros that the model already has.
        if schedule.frozen:
            for weight in self.weights():
                weight.held_zeros()
        elif schedule.ramping:
            new = [w for w in self.weights() if not schedule.steps or w.start is None]
            measure_starts(new, schedule.settings)

    @torch.no_grad()
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        # GradScaler skips a fused optimizer's step by calling it with this flag set.
        if getattr(optimizer, "found_inf", False):
            return
        rates = learning_rates(optimizer)
        if is_set_up(optimizer, rates):
            return
        weights, schedule = self.weights(), self.schedule
        self._watch.before_projection(optimizer, weights)
        # A subclass that calls super().step() runs the hooks twice for one step.
        step = schedule.steps + self._stepping
        if schedule.frozen:
            hold_zeros(weights)
        else:
            project_step(weights, schedule, step, [w.pace(rates[w.group]) for w in weights])
        schedule.steps, self._stepping = step, False
        self._watch.after_projection(weights)

    def _save_with_optimizer(self, _: Optimizer, saved: dict[str, Any]) -> None:
        if self.schedule.steps or self.schedule.frozen:
            # Not copied, like the rest of an optimizer's state.
            saved.setdefault(STATE_KEY, []).append(self.save(torch.detach))

    def _load_with_optimizer(self, optimizer: Optimizer, saved: dict[str, Any]) -> None:
        """Resume from the state that has these parameters and these settings, if there is one."""
        self._watch.excuse()
        if _group_sizes(saved["param_groups"]) != _group_sizes(optimizer.param_groups):
            return  # The optimizer is about to refuse it.
        self._not_resumed = "holds none for it" if saved["state"] else None
        for state in saved.get(STATE_KEY, ()):
            try:
                found = _state.read(state, self.roster)
            except ValueError as error:
                self._not_resumed = f"holds none that fits ({error})"
                continue
            if found.settings != self.schedule.settings:
                self._not_resumed = f"holds one for {found.settings}"
            elif found.frozen or not self.schedule.frozen:
                self._not_resumed = None
                return self.load(state)

    def _warn_of_restart(self) -> None:
        reason, self._not_resumed = self._not_resumed, None
        fresh = not (self.schedule.steps or self.schedule.frozen)
        if fresh and self._share_of_zeros(self.weights()) >= PRUNED_FROM:
            warn(
                "the constraint starts afresh from the present weights, because the optimizer's "
                f"loaded state {reason}; to resume, load the constraint's own state_dict as well"
            )

    @staticmethod
    def _share_of_zeros(weights: list[Weight]) -> float:
        tensors = [weight.tensor for weight in weights]
        return 1 - count_nonzeros(tensors) / max(1, sum(map(torch.numel, tensors)))


def _group_sizes(groups: list[dict[str, Any]]) -> list[int]:
    return [len(group["params"]) for group in groups]
