"""What all attacks share: checked arguments, counted queries and the best image so far."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lpball.attacks._checks import Bounds, check_classes, check_images, check_init, check_p
from torch_lpball.attacks._region import Region
from torch_lpball.attacks._victim import Model, are_probabilities, borrowed, call, input_gradient
from torch_lpball.core.extras import require

# A win by less than this share of the logits could be undone by another batch size's rounding.
_CLEAR_WIN = 1e-5


@dataclass(frozen=True)
class AttackResult:
    """What an attack found. Every field is true of the very tensor `adversarial`.

    Attributes:
        adversarial: The images, with the inputs' shape, dtype and device. An input that fooled
            the model already is unchanged. Where the attack failed, this is the attempt that
            came closest.
        success: Whether each image fools the model.
        cost: `sum(|adversarial - input| ** p)` for each image, in float64. Read it together
            with `success`: a failed attempt has a cost too.
        queries: How many times the model was given each image, the clean one included.
    """

    adversarial: Tensor
    success: Tensor
    cost: Tensor
    queries: Tensor


class Verdict(NamedTuple):
    """The model's answer to one attempt on each active image."""

    images: Tensor
    logits: Tensor
    margin: Tensor  # how far the logits are from fooled; negative beyond that
    fooled: Tensor  # clearly so
    cost: Tensor
    kept: Tensor  # the rows that are their image's best so far

    def gradient(self, weights: Tensor) -> Tensor:
        """The gradient of the weighted sum of the logits, in the flattened images."""
        return input_gradient(self.logits, weights, self.images)


class Run:
    """One attack on one batch.

    Attributes:
        active: The indices of the images still under attack.
        region: The allowed changes of the active images.
        classes: Their targets if `targeted`, else their labels.
        unit: The widest range of valid values, which is the scale of every step.
    """

    def __init__(
        self,
        model: Model,
        inputs: Tensor,
        labels: Tensor,
        p: float,
        *,
        targets: Tensor | int | None,
        bounds: Bounds,
        levels: int | None,
        init: str,
        generator: torch.Generator | None,
        progress: bool,
        white_box: bool,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be callable, got {type(model).__name__}")
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator, got {generator!r}")
        inputs = check_images("inputs", inputs).clone()  # an inference tensor's clone is ordinary
        self.region = Region.around(inputs, check_p(p), bounds, levels, check_init(init))
        self.classes = check_classes("labels", labels, inputs)
        self.targeted = targets is not None
        if targets is not None:
            self.classes = check_classes("targets", targets, inputs)
        self.active = torch.arange(len(inputs), device=inputs.device)
        self.shape = inputs.shape[1:]
        self.unit = (self.region.upper - self.region.lower).amax(1, keepdim=True)

        self._model = model
        self._white_box = white_box
        self._generator = generator or torch.Generator().manual_seed(0)
        self._tqdm = require("tqdm.auto", "attacks").tqdm if progress else None
        self._best = self.region.originals.clone()
        self._cost = inputs.new_zeros(len(inputs), dtype=torch.float64)
        self._margin = torch.full_like(self._cost, math.inf)
        self._success = torch.zeros_like(self._cost, dtype=torch.bool)
        self._clear_success = torch.zeros_like(self._success)
        self._queries = torch.zeros_like(self.active)
        self._take_logarithm: bool | None = None
        self._clean_size: Tensor | None = None

    @property
    def solved(self) -> Tensor:
        """Which active images have clearly fooled the model."""
        return self._clear_success[self.active]

    @property
    def best_cost(self) -> Tensor:
        """The least cost at which they have, and infinity for the others."""
        return self._cost[self.active].where(self.solved, math.inf)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Borrow the model, with autograd on only if the attack needs it."""
        with borrowed(self._model), torch.set_grad_enabled(self._white_box):
            yield

    def attempt(self, perturbations: Tensor, gamma: Tensor, limit: Tensor | None = None) -> Verdict:
        """Query the model on the active images, and keep those that are the best so far.

        Args:
            perturbations: In the ball of `gamma` and in the box.
            gamma: The budget of each attempt.
            limit: The most that a result may cost, if the attempts may cost more.
        """
        images, cost = self.region.apply(perturbations, gamma, spend_all=True)
        images.requires_grad_(self._white_box)
        self._queries[self.active] += 1
        scores = call(self._model, images.view(-1, *self.shape))
        if self._take_logarithm is None:
            self._check_first_scores(scores)
        logits = scores.to(torch.promote_types(scores.dtype, torch.float32))
        if self._take_logarithm:  # probabilities saturate; their logarithms are logits
            logits = logits.clamp(min=torch.finfo(logits.dtype).tiny).log()

        with torch.no_grad():
            margin, success, fooled = self._judge(scores, logits)
            kept = self._keep_best(images, cost, margin, success, fooled, limit)
        return Verdict(images, logits, margin, fooled, cost, kept)

    def attempt_originals(self) -> Verdict:
        """Query the clean images. Those that fool the model, however narrowly, are solved."""
        verdict = self.attempt(torch.zeros_like(self.region.lower), torch.zeros_like(self._cost))
        self._clear_success = self._success.clone()
        return verdict

    def retire(self, finished: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        """Take finished images out of the batch, and their rows out of `state`."""
        if not finished.any():
            return state
        rows = (~finished).nonzero()[:, 0]
        self.region = self.region.select(rows)
        self.active, self.classes, self.unit = (
            self.active[rows],
            self.classes[rows],
            self.unit[rows],
        )
        return tuple(values.index_select(0, rows) for values in state)

    def steps(self, count: int, name: str) -> Iterable[int]:
        """Count to `count`, with a progress bar if one was asked for."""
        if self._tqdm is None:
            return range(count)
        return self._tqdm(range(count), desc=name, unit="step", leave=False)

    def uniform(self, *shape: int) -> Tensor:
        """Random numbers in [0, 1). Images share them, so none depends on its batch."""
        draws = torch.rand(
            shape, generator=self._generator, device=self._generator.device, dtype=torch.float32
        )
        return draws.to(self.region.lower)

    def result(self) -> AttackResult:
        adversarial = self._best.view(len(self._best), *self.shape)
        return AttackResult(adversarial, self._success, self._cost, self._queries)

    def _check_first_scores(self, scores: Tensor) -> None:
        unknown = (self.classes < 0) | (self.classes >= scores.shape[1])
        if unknown.any():
            raise ValueError(
                f"{'targets' if self.targeted else 'labels'} must lie in 0..{scores.shape[1] - 1}, "
                f"the model's classes, got {self.classes[unknown][0].item()}"
            )
        if scores.isnan().any():
            raise ValueError("model returns NaN for the clean inputs: check its weights and bounds")
        self._take_logarithm = are_probabilities(scores)

    def _judge(self, scores: Tensor, logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each image's margin, whether it fools the model, and whether it clearly does."""
        own = logits.gather(1, self.classes[:, None])[:, 0]
        rival = logits.scatter(1, self.classes[:, None], -math.inf).amax(1)
        margin = (rival - own if self.targeted else own - rival).double()
        success = ((scores.argmax(1) == self.classes) == self.targeted) & ~margin.isnan()
        # Both logits can be near zero at the boundary, so their clean size counts as well.
        size = (own.abs() + rival.abs()).nan_to_num(0, 0)
        if self._clean_size is None:
            self._clean_size = size
        noise = max(_CLEAR_WIN, torch.finfo(scores.dtype).eps / 2)
        return (
            margin,
            success,
            success & (margin < -noise * size.maximum(self._clean_size[self.active])),
        )

    def _keep_best(
        self,
        images: Tensor,
        cost: Tensor,
        margin: Tensor,
        success: Tensor,
        fooled: Tensor,
        limit: Tensor | None,
    ) -> Tensor:
        """Prefer the cheapest clear success, then any success, then the smallest margin."""
        active = self.active
        closer = (success & ~self._success[active]) | (margin < self._margin[active])
        better = torch.where(self.solved, fooled & (cost < self._cost[active]), fooled | closer)
        if limit is not None:
            better &= cost <= limit * (1 + 1e-12)
        rows = better.nonzero()[:, 0]
        kept = active[rows]
        self._best[kept] = images[rows]
        self._cost[kept] = cost[rows]
        self._margin[kept] = margin[rows]
        self._success[kept] = success[rows]
        self._clear_success[kept] = fooled[rows]
        return rows
