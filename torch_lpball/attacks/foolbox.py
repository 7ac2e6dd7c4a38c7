"""The attacks as Foolbox classes, for `attack(fmodel, images, labels, epsilons=[...])`.

Foolbox's epsilon bounds the quasi-norm `sum(|change| ** p) ** (1 / p)`, so `gamma` is
`epsilon ** p`. For p = 0 both are the number of changed values.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_lpball.attacks._black_box import random_search
from torch_lpball.attacks._checks import Numbers, as_tensor, check_weight
from torch_lpball.attacks._perturbation import project_perturbation
from torch_lpball.attacks._run import AttackResult
from torch_lpball.attacks._threat import Grouping, group_costs, group_norms
from torch_lpball.attacks._white_box import min_cost, pgd
from torch_lpball.core.checks import check_p
from torch_lpball.core.devices import moved, to_host
from torch_lpball.core.extras import missing_extra
from torch_lpball.core.layout import Dims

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
        group_dim: As for `pgd`.
        weight: As for `pgd`.
    """

    group_dim: Dims = None  # for pickles that lack them
    weight: Numbers | None = None

    def __init__(
        self,
        p: float,
        *,
        keep_values: bool = False,
        group_dim: Dims = None,
        weight: Numbers | None = None,
    ) -> None:
        self.p = check_p(p)
        self.keep_values, self.group_dim, self.weight = keep_values, group_dim, weight

    def __repr__(self) -> str:
        return f"LpBallDistance({self.p})"

    def __call__(self, references: Any, perturbed: Any) -> Any:
        """The quasi-norm of each image's change."""
        clean = _to_torch(references)
        cost = self._measure(to_host(clean), to_host(_to_torch(perturbed)))[1].sum((1, 2))
        norm = cost ** (1 / self.p) if self.p else cost
        return _like(references, moved(norm, clean.device, clean.dtype))

    def clip_perturbation(self, references: Any, perturbed: Any, epsilon: float) -> Any:
        """Bring images within `epsilon`. Those within it already are unchanged."""
        given = _to_torch(perturbed)
        clean, images = to_host(_to_torch(references)), to_host(given)
        gamma, (sizes, costs) = _gamma(epsilon, self.p), self._measure(clean, images)
        funds = gamma * (1 + 1e-12)
        over, clipped = costs.sum((1, 2)) > funds, images
        if self.keep_values:
            order = sizes.argsort(dim=2, descending=True, stable=True)
            fits = costs.gather(2, order).cumsum(2) <= funds
            keep = fits.scatter(2, order, fits) | (costs == 0)
            grouping = Grouping(images.shape, self.group_dim)
            clipped = grouping.flatten(images).where(keep, grouping.flatten(clean))
            clipped = grouping.restore(clipped.contiguous())
        elif over.any():
            clipped = project_perturbation(
                images,
                clean,
                self.p,
                gamma,
                bounds=(images.minimum(clean), images.maximum(clean)),
                group_dim=self.group_dim,
                weight=self.weight,
            )
        clipped = clipped.where(over.view(-1, *[1] * (images.ndim - 1)), images)
        return _like(perturbed, clipped.to(given.device))

    def _measure(self, clean: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        """The size and the cost of each group's change."""
        grouping, weight = Grouping(images.shape, self.group_dim), None
        if self.weight is not None:
            weight = check_weight(self.weight, images.shape, grouping.dims)
            weight = grouping.flatten(weight, per_group=True)
        changes = grouping.flatten(images.double() - clean)
        return group_norms(changes), group_costs(changes, self.p, weight)


class _Adapter:
    """Hands Foolbox's model, inputs and criterion to one of the attack functions."""

    _runs = 0  # the seed of the next one, so that `repeat` draws anew each time

    def __init__(self, p: float = 0.5, **options: Any) -> None:
        self.p = check_p(p)
        self.options = options

    @property
    def distance(self) -> LpBallDistance:
        return LpBallDistance(
            self.p,
            keep_values=self.options.get("levels") is not None,
            group_dim=self.options.get("group_dim"),
            weight=self.options.get("weight"),
        )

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
                f"{type(ep.astensor(inputs).raw).__name__}: use LpRandomSearchAttack, which takes "
                "NumPy, JAX and TensorFlow models"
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
        if options.get("generator") is None:
            options["generator"] = torch.Generator().manual_seed(self._runs)
            self._runs += 1
        result = attack(scores, _to_torch(inputs), classes, self.p, **options)
        return _like(inputs, result.adversarial)


class LpPGDAttack(_Adapter, FixedEpsilonAttack):
    """`pgd`, run once for each epsilon: `LpPGDAttack(p=0.5, **options_of_pgd)`."""

    def run(self, model: Any, inputs: Any, criterion: Any, *, epsilon: float, **kwargs: Any) -> Any:
        return self._run(pgd, model, inputs, criterion, gamma=_gamma(epsilon, self.p), **kwargs)


class LpRandomSearchAttack(_Adapter, FixedEpsilonAttack):
    """`random_search`, run once for each epsilon. It also takes NumPy, JAX and TensorFlow models.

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
    """`values` as the same kind of array as `template`, of any framework, in EagerPy or not."""
    wrapped, restore = ep.astensor_(template)
    if isinstance(wrapped.raw, Tensor):
        return restore(ep.astensor(values))
    return restore(wrapped.from_numpy(values.numpy()))
