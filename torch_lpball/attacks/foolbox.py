"""The attacks as Foolbox classes, for `attack(fmodel, images, labels, epsilons=[...])`.

Foolbox's epsilon bounds the quasi-norm `sum(|change| ** p) ** (1 / p)`, so `gamma` is
`epsilon ** p`. For p = 0 both are the number of changed values.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torch_lpball.attacks._black_box import random_search
from torch_lpball.attacks._checks import as_tensor, check_p
from torch_lpball.attacks._perturbation import project_perturbation
from torch_lpball.attacks._run import AttackResult
from torch_lpball.attacks._white_box import min_cost, pgd
from torch_lpball.core.extras import missing_extra
from torch_lpball.functional import lp_cost

try:
    import eagerpy as ep
    from foolbox.attacks.base import FixedEpsilonAttack, MinimizationAttack, get_criterion
    from foolbox.criteria import Misclassification, TargetedMisclassification
    from foolbox.distances import Distance
except ModuleNotFoundError as error:
    raise missing_extra(error.name or "foolbox", "attacks") from error

__all__ = ["LpBallDistance", "LpMinCostAttack", "LpPGDAttack", "LpRandomSearchAttack"]


class LpBallDistance(Distance):
    """The lp quasi-norm. It clips by projecting, where Foolbox's `LpDistance` rescales.

    Args:
        p: The exponent.
        keep_values: Clip by undoing the smallest changes instead, which keeps images on their
            grid of levels.
    """

    def __init__(self, p: float, *, keep_values: bool = False) -> None:
        self.p = check_p(p)
        self.keep_values = keep_values

    def __repr__(self) -> str:
        return f"LpBallDistance({self.p})"

    def __call__(self, references: Any, perturbed: Any) -> Any:
        """The quasi-norm of each image's change."""
        clean = _to_torch(references)
        cost = lp_cost((_to_torch(perturbed).double() - clean).flatten(1), self.p)
        return _like(references, (cost ** (1 / self.p) if self.p else cost).to(clean.dtype))

    def clip_perturbation(self, references: Any, perturbed: Any, epsilon: float) -> Any:
        """Bring images within `epsilon`. Those within it already are unchanged."""
        clean, images = _to_torch(references), _to_torch(perturbed)
        gamma = _gamma(epsilon, self.p)
        changes = (images.double() - clean).flatten(1)
        over = lp_cost(changes, self.p) > gamma * (1 + 1e-12)
        clipped = images.clone()
        if self.keep_values:
            sizes, order = changes[over].abs().sort(descending=True, stable=True)
            fits = (sizes**self.p).cumsum(1) <= gamma
            keep = fits.scatter(1, order, fits).view(-1, *images.shape[1:])
            clipped[over] = images[over].where(keep, clean[over])
        elif over.any():
            between = (images[over].minimum(clean[over]), images[over].maximum(clean[over]))
            clipped[over] = project_perturbation(
                images[over], clean[over], self.p, gamma, bounds=between
            )
        return _like(perturbed, clipped)


class _Adapter:
    """Hands Foolbox's model, inputs and criterion to one of the attack functions."""

    def __init__(self, p: float = 0.5, **options: Any) -> None:
        self.p = check_p(p)
        self.options = options

    @property
    def distance(self) -> LpBallDistance:
        return LpBallDistance(self.p, keep_values=self.options.get("levels") is not None)

    def _run(
        self,
        attack: Callable[..., AttackResult],
        model: Any,
        inputs: Any,
        criterion: Any,
        **options: Any,
    ) -> Any:
        if attack is not random_search and not isinstance(ep.astensor(inputs).raw, Tensor):
            raise TypeError(
                f"{type(self).__name__} needs a PyTorchModel and torch inputs, got "
                f"{type(ep.astensor(inputs).raw).__name__}: use LpRandomSearchAttack"
            )
        criterion = get_criterion(criterion)
        if isinstance(criterion, TargetedMisclassification):
            classes = options["targets"] = _to_torch(criterion.target_classes)
        elif isinstance(criterion, Misclassification):
            classes = _to_torch(criterion.labels)
        else:
            raise TypeError(
                "criterion must be labels, Misclassification or TargetedMisclassification, "
                f"got {criterion!r}"
            )

        def scores(images: Tensor) -> Any:
            return ep.astensor(model(_like(inputs, images))).raw

        options = {"bounds": tuple(model.bounds), **self.options, **options}
        result = attack(scores, _to_torch(inputs), classes, self.p, **options)
        return _like(inputs, result.adversarial)


class LpPGDAttack(_Adapter, FixedEpsilonAttack):
    """`pgd`, run once for each epsilon: `LpPGDAttack(p=0.5, **options_of_pgd)`."""

    def run(self, model: Any, inputs: Any, criterion: Any, *, epsilon: float, **kwargs: Any) -> Any:
        return self._run(pgd, model, inputs, criterion, gamma=_gamma(epsilon, self.p), **kwargs)


class LpRandomSearchAttack(_Adapter, FixedEpsilonAttack):
    """`random_search`, run once for each epsilon. It also takes Foolbox's `NumPyModel`.

    Foolbox adds one query of its own for each epsilon, to check the result.
    """

    def run(self, model: Any, inputs: Any, criterion: Any, *, epsilon: float, **kwargs: Any) -> Any:
        gamma = _gamma(epsilon, self.p)
        return self._run(random_search, model, inputs, criterion, gamma=gamma, **kwargs)


class LpMinCostAttack(_Adapter, MinimizationAttack):
    """`min_cost`, run once for all epsilons: `LpMinCostAttack(p=0.5, **options_of_min_cost)`."""

    def run(
        self,
        model: Any,
        inputs: Any,
        criterion: Any,
        *,
        early_stop: float | None = None,
        **kwargs: Any,
    ) -> Any:
        return self._run(min_cost, model, inputs, criterion, **kwargs)


def _gamma(epsilon: float, p: float) -> float:
    if not epsilon >= 0:
        raise ValueError(f"epsilon must be at least 0, got {epsilon}")
    return float(epsilon) ** p if p else float(epsilon)


def _to_torch(values: Any) -> Tensor:
    return as_tensor("inputs", ep.astensor(values).raw)


def _like(template: Any, values: Tensor) -> Any:
    """`values` as the same kind of array as `template`: torch, NumPy, or either in EagerPy."""
    wrapped, restore = ep.astensor_(template)
    return restore(ep.astensor(values.numpy() if isinstance(wrapped.raw, np.ndarray) else values))
