"""What all searches share: counted queries, the best image so far, and a batch that shrinks.

Dense tensors stay on the images' device. Whatever is known of an image as a whole, and the few
values that an attempt changes, are kept on the CPU, where float64 is at hand and no step waits.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lpball.attacks._checks import not_integers
from torch_lpball.attacks._goal import Goal
from torch_lpball.attacks._region import Region
from torch_lpball.attacks._room import Room
from torch_lpball.attacks._slots import Slots, take_rows
from torch_lpball.attacks._threat import Threat
from torch_lpball.attacks._victim import GradientWatch, Victim
from torch_lpball.core.devices import moved, to_host, widest_float


@dataclass(frozen=True)
class AttackResult:
    """What an attack found. Every field is true of the very tensor `adversarial`.

    Attributes:
        adversarial: The images, with the inputs' shape, dtype and device. An input that fooled
            the model already is unchanged. Where the attack failed, this is the attempt that
            came closest.
        success: Whether each image fools the model.
        cost: `sum(weight * |adversarial - input| ** p)` for each image, with the 2-norm of a
            group in place of `|.|` under `group_dim`. It is float64 if the device has that. Read
            it together with `success`: a failed attempt has a cost too.
        queries: How many times the model was given each image, the clean one included.
    """

    adversarial: Tensor
    success: Tensor
    cost: Tensor
    queries: Tensor


class Verdict(NamedTuple):
    """The model's answer to one attempt on each active image."""

    logits: Tensor
    margin: Tensor
    fooled: Tensor  # clearly so
    cost: Tensor
    kept: Tensor  # whether it is its image's best so far


@dataclass(frozen=True)
class Best:
    """The best attempt so far on each active image."""

    values: Slots
    cost: Tensor
    margin: Tensor
    success: Tensor
    clear: Tensor

    def where(self, rows: Tensor, other: "Best") -> "Best":
        return Best(**{name: v.where(rows, getattr(other, name)) for name, v in vars(self).items()})


class Run:
    """One attack on one batch. Its public tensors have a row for each active image.

    Attributes:
        active: The indices of the images still under attack.
        gamma: The most that a result may cost.
        clean: The verdict on the clean images.
        verdict: The latest one.
    """

    clean: Verdict
    verdict: Verdict
    best: Best

    def __init__(
        self,
        victim: Victim,
        inputs: Tensor,
        labels: Tensor,
        goal: Goal,
        gamma: Tensor,
        threat: Threat,
        seed: int,
    ) -> None:
        inputs = inputs.clone()  # an inference tensor's clone is ordinary
        self.region = Region(inputs, threat, torch.float32)
        self.goal, self.gamma = goal, gamma
        self.active = torch.arange(len(inputs), device="cpu")
        self.on_step: Callable[[], object] = lambda: None

        self._victim, self._labels, self._seed = victim, labels, seed
        self._generator = torch.Generator()
        self._originals = self._all_originals = threat.grouping.flatten(inputs)
        self._watch = GradientWatch(len(inputs))
        self._graph: tuple[Tensor, Tensor] | None = None
        self._noise = torch.zeros_like(gamma)
        self._calls = 0
        self._adversarial = self._all_originals.clone()
        self._success = torch.zeros_like(self.active, dtype=torch.bool)
        self._cost, self._queries = torch.zeros_like(gamma), torch.zeros_like(self.active)

    @property
    def solved(self) -> Tensor:
        """Which images have clearly fooled the model."""
        return self.best.clear

    def start(self, *, gradient: bool) -> None:
        """Query the clean images. Those that fool the model, however narrowly, are solved."""
        rows, members, _ = self._originals.shape
        nothing = Slots.empty(rows, members, self._originals.dtype)
        scores = self._query(nothing, gradient)
        self.goal = self._checked_goal(scores)
        logits, margin, success = self._judge(scores)
        # Near the boundary all logits can be near zero, so their clean noise counts as well.
        self._noise, cost = self.goal.noise(logits, scores.dtype), torch.zeros_like(margin)
        self.best = Best(values=nothing, cost=cost, margin=margin, success=success, clear=success)
        self.clean = self.verdict = Verdict(logits, margin, success, cost, torch.ones_like(success))

    def attempt(self, changes: Slots, budget: Tensor, *, gradient: bool) -> Verdict:
        """Query the model, and keep the attempts within `gamma` that are the best so far.

        A cheap and clear success is best, then any success, then a small margin.

        Args:
            changes: In the box, and in the ball of `budget`.
            budget: What rounding to a grid may spend.
            gradient: Whether `slope` will be called.
        """
        values, cost = self.region.apply(self.active, changes, budget, spend_all=True)
        scores = self._query(values, gradient)
        logits, margin, success = self._judge(scores)
        noise = self.goal.noise(logits, scores.dtype).maximum(self._noise)
        fooled, best = success & (margin < -noise), self.best
        closer = torch.where(success == best.success, margin < best.margin, success)
        kept = torch.where(best.clear, fooled & (cost < best.cost), fooled | closer)
        kept &= cost <= self.gamma * (1 + 1e-12)
        if kept.any():
            latest = Best(values=values, cost=cost, margin=margin, success=success, clear=fooled)
            self.best = latest.where(kept, best)
        self.verdict = Verdict(logits, margin, fooled, cost, kept)
        return self.verdict

    def slope(self, softness: float, aim: Tensor | None = None) -> Tensor:
        """The gradient of `Goal.pull` at the latest attempt. No parameter's `.grad` is touched."""
        assert self._graph is not None
        (logits, originals), self._graph, gradient = self._graph, None, None
        if logits.requires_grad:
            weights = self.goal.pull(self.verdict.logits, softness, aim).to(logits.device)
            (gradient,) = torch.autograd.grad(logits, originals, weights, allow_unused=True)
        if gradient is None:
            gradient = torch.zeros_like(self._originals)
        elif self._victim.whole_batch:
            gradient = gradient[self.active]
        self._watch.note(self.active, gradient)
        # One slope that is not finite, such as a root's at a black pixel, must not blind the rest.
        return gradient.to(self.region.dtype).nan_to_num(0, 0, 0).contiguous()

    def room(self, budget: Tensor) -> Room:
        return self.region.room(self.active, self._originals).within(budget)

    def retire(self, finished: Tensor, search: object) -> None:
        """Take finished images out of the batch, and their rows out of all that `search` holds.

        An attempt must follow before the next `slope`.
        """
        if not finished.any():
            return
        self._record(finished.nonzero()[:, 0])
        rows = (~finished).nonzero()[:, 0]
        for name in ("active", "goal", "gamma", "best", "_originals", "_noise"):
            setattr(self, name, take_rows(getattr(self, name), rows))
        self.clean = Verdict(*(part[rows] for part in self.clean))
        self.verdict = Verdict(*(part[rows] for part in self.verdict))
        vars(search).update({name: take_rows(part, rows) for name, part in vars(search).items()})

    def steps(self, count: int) -> Iterator[int]:
        for step in range(count):
            yield step
            self.on_step()

    def uniform(self, *shape: int) -> Tensor:
        """Random numbers in [0, 1), on the CPU.

        Images share them, and how many are drawn changes no later draw. So no image's numbers
        depend on its batch.
        """
        self._seed += 1
        self._generator.manual_seed(self._seed)
        return torch.rand(shape, generator=self._generator, dtype=torch.float32, device="cpu")

    def gradient_faults(self) -> Tensor:
        return self._watch.faults(self._success.index_put((self.active,), self.best.success))

    def result(self) -> AttackResult:
        self._record(torch.arange(len(self.active), device="cpu"))
        if self._victim.whole_batch:
            self._queries.fill_(self._calls)
        device = self._adversarial.device
        return AttackResult(
            adversarial=self.region.grouping.restore(self._adversarial),
            success=self._success.to(device),
            cost=moved(self._cost, device, widest_float(device)),
            queries=self._queries.to(device),
        )

    def _record(self, rows: Tensor) -> None:
        best, images = take_rows(self.best, rows), self.active[rows]
        best.values.write(self._adversarial, images)
        self._success[images], self._cost[images] = best.success, best.cost
        self._queries[images] = self._calls

    def _query(self, values: Slots, gradient: bool) -> Tensor:
        """The scores of the active images with these values in them, on the CPU."""
        whole, self._graph = self._victim.whole_batch, None
        originals = (self._all_originals if whole else self._originals).detach()
        with torch.set_grad_enabled(gradient):
            images = originals.requires_grad_(gradient).clone()
            # Unseen by autograd, which thus gives `originals` the gradient at `images`.
            values.write(images.detach(), self.active if whole else None)
            self._calls += 1
            scores = self._victim.scores(self.region.grouping.restore(images), self._labels)
            scores = scores[self.active] if whole else scores
            if gradient:
                self._graph = self._victim.logits(scores), originals
        return to_host(scores.detach())

    def _judge(self, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits = self._victim.logits(scores)
        margin = self.goal.margin(logits)
        return logits, margin, self.goal.reached(scores) & ~margin.isnan()

    def _checked_goal(self, scores: Tensor) -> Goal:
        classes, name = self.goal.classes, "targets" if self.goal.targeted else "labels"
        if classes.is_floating_point() and self._victim.read.single_is_probability is None:
            raise not_integers(name, classes.dtype)
        unknown = (classes < 0) | (classes >= scores.shape[1])
        if unknown.any():
            raise ValueError(
                f"{name} must lie in 0..{scores.shape[1] - 1}, the model's classes, "
                f"got {classes[unknown][0].item()}"
            )
        if scores.isnan().any():
            raise ValueError("model returns NaN for the clean inputs: check its weights and bounds")
        return Goal(classes.long(), self.goal.targeted)
