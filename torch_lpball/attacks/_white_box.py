"""Attacks that follow the model's gradient."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_lpball.attacks._checks import Bounds, Numbers
from torch_lpball.attacks._descent import descend, roundness
from torch_lpball.attacks._guided import refine
from torch_lpball.attacks._job import Job, outside_inference_mode
from torch_lpball.attacks._minimise import minimise
from torch_lpball.attacks._run import AttackResult, Run
from torch_lpball.attacks._victim import Model
from torch_lpball.core.checks import check_count
from torch_lpball.core.layout import Dims

_DESCENT_SHARE, _LEAST_DESCENT = 0.25, 16  # of the steps, up to p = 0.5; swaps get the rest


@outside_inference_mode
def pgd(
    model: Model,
    inputs: Tensor,
    labels: Tensor,
    p: float,
    gamma: Numbers,
    *,
    steps: int = 100,
    targets: Tensor | int | None = None,
    bounds: Bounds = (0, 1),
    levels: int | None = None,
    group_dim: Dims = None,
    mask: Numbers | None = None,
    weight: Numbers | None = None,
    whole_batch: bool = False,
    init: str = "dual",
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> AttackResult:
    """Fool the model within a fixed budget, by following the gradient of the logit margin.

    Projected gradient descent comes first, and then swaps of the changed values. On the way the
    search visits larger balls, but only an image with `sum(|adversarial - input| ** p) <= gamma`
    is returned. An image leaves the batch at its first such success. A module is attacked in
    evaluation mode and left as it was found.

    Args:
        model: A differentiable map from a batch of images to `(batch, classes)` logits or
            probabilities: alone, first in a tuple, or under the name `logits`. A single output
            stands for two classes.
        inputs: The clean images, `(batch, ...)`, floating point and within `bounds`.
        labels: The true class of each image, as indices or one-hot rows.
        p: The exponent of the cost; 0 counts the changed values, or groups. The search is made
            for p up to 1.
        gamma: The budget: a number, or one for each image.
        steps: The number of gradients. An image takes at most `steps + 1` queries.
        targets: The class to reach, or one for each image. By default any wrong class will do.
        bounds: The least and greatest valid value: numbers, one value for each channel, or
            tensors that broadcast to the images.
        levels: Keep to this many evenly spaced values: 256 for 8-bit files. The inputs must be on
            that grid, which spans `bounds`, or the range within which they are a box.
        group_dim: Dimensions of `inputs` along which values form a group, which costs the 2-norm
            of its change to the power p. Whole pixels of NCHW images are `group_dim=1`.
        mask: True where a value may change. It broadcasts to `inputs`.
        weight: The price of each value or group, at least 0. It broadcasts to `inputs`.
        whole_batch: Keep fooled images in the batch, for a model with a fixed batch size or with
            other inputs of that size.
        init: The projection's start, `"dual"` or `"paper"`.
        generator: The source of random numbers. By default a fixed seed; the global random state
            is never used.
        progress: Show a progress bar, which needs tqdm.

    Returns:
        The images, and for each its success, cost and number of queries.

    Examples:
        >>> model = torch.nn.Identity()  # predicts the brightest value
        >>> result = pgd(model, torch.tensor([[0.9, 0.1, 0.7]]), torch.tensor([0]), 0.5, gamma=0.5)
        >>> result.success, result.cost <= 0.5
        (tensor([True]), tensor([True]))
    """
    steps = check_count("steps", steps, 0)
    job = Job.checked(
        model,
        inputs,
        labels,
        p,
        gamma,
        targets=targets,
        bounds=bounds,
        levels=levels,
        group_dim=group_dim,
        mask=mask,
        weight=weight,
        whole_batch=whole_batch,
        init=init,
        generator=generator,
        progress=progress,
    )

    def search(run: Run) -> None:
        run.start(gradient=True)
        follow_gradients(run, steps)

    return job.carry_out(search, steps, "pgd")


@outside_inference_mode
def min_cost(
    model: Model,
    inputs: Tensor,
    labels: Tensor,
    p: float,
    *,
    steps: int = 100,
    targets: Tensor | int | None = None,
    bounds: Bounds = (0, 1),
    levels: int | None = None,
    group_dim: Dims = None,
    mask: Numbers | None = None,
    weight: Numbers | None = None,
    whole_batch: bool = False,
    init: str = "dual",
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> AttackResult:
    """Search for the cheapest perturbation that fools the model, for each image.

    One run gives a whole robustness curve: the images fooled within any `gamma` are
    `result.success & (result.cost <= gamma)`. Each cost is an upper bound on the least possible.

    Args:
        model: As for `pgd`.
        inputs: The clean images, `(batch, ...)`, floating point and within `bounds`.
        labels: The true class of each image.
        p: The exponent of the cost, from 0 (the number of changed values) to 1 (the l1 norm).
        steps: The number of gradients. An image takes at most `steps + 1` queries.
        targets: As for `pgd`.
        bounds: As for `pgd`.
        levels: As for `pgd`.
        group_dim: As for `pgd`.
        mask: As for `pgd`.
        weight: As for `pgd`.
        whole_batch: As for `pgd`.
        init: As for `pgd`.
        generator: As for `pgd`.
        progress: As for `pgd`.

    Returns:
        The images, and for each its success, cost and number of queries.

    Examples:
        >>> model = torch.nn.Identity()  # predicts the brightest value
        >>> result = min_cost(model, torch.tensor([[0.9, 0.1, 0.7]]), torch.tensor([0]), p=1)
        >>> round(result.cost.item(), 2)
        0.2
    """
    steps = check_count("steps", steps, 0)
    job = Job.checked(
        model,
        inputs,
        labels,
        p,
        math.inf,
        targets=targets,
        bounds=bounds,
        levels=levels,
        group_dim=group_dim,
        mask=mask,
        weight=weight,
        whole_batch=whole_batch,
        init=init,
        generator=generator,
        progress=progress,
    )
    return job.carry_out(partial(minimise, steps=steps), steps, "min_cost")


def follow_gradients(run: Run, steps: int, aim: Tensor | None = None) -> None:
    """The search of `pgd`: descent, then swaps, which suit only a few long moves."""
    share = _DESCENT_SHARE + 1.5 * roundness(run.region.p)
    descending = min(steps, max(_LEAST_DESCENT, int(steps * share)))
    descend(run, descending, aim)
    refine(run, steps - descending, resume=aim is None, aim=aim)
