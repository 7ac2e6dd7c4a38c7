"""Attacks that follow the model's gradient."""

import torch
from torch import Tensor

from torch_lpball.attacks._checks import Bounds, Numbers, check_gamma
from torch_lpball.attacks._descent import Descent, polish, rounds
from torch_lpball.attacks._run import AttackResult, Run
from torch_lpball.attacks._victim import Model
from torch_lpball.core.checks import check_count

_SHRINK = 0.1  # the least share by which a round cuts the budget after a success
_FIRST_BUDGET = 8.0  # in values changed over their whole range
_GROWTH = 1.4  # of the budget at each step, until the first success
_AIM = 0.95  # the share of the best cost at which a round ends
_POLISH_SHARE = 0.12  # of the steps


@torch.inference_mode(False)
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
    init: str = "dual",
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> AttackResult:
    """Fool the model within a fixed budget, by projected gradient descent on the logit margin.

    Each step projects onto the ball and the bounds together. On the way the search visits larger
    balls, but only an image with `sum(|adversarial - input| ** p) <= gamma` is returned. An image
    leaves the batch at its first such success. A module is attacked in evaluation mode and left
    as it was found.

    Args:
        model: A differentiable map from a batch of images to `(batch, classes)` logits or
            probabilities.
        inputs: The clean images, `(batch, ...)`, floating point and within `bounds`.
        labels: The true class of each image.
        p: The exponent of the cost; 0 counts the changed values. The search is made for p up to 1.
        gamma: The budget: a number, or one for each image.
        steps: The number of gradients. An image takes at most `steps + 1` queries.
        targets: The class to reach, or one for each image. By default any wrong class will do.
        bounds: The least and greatest valid value: numbers, one value for each channel, or
            tensors that broadcast to the images.
        levels: Keep to this many evenly spaced values within `bounds`: 256 for 8-bit files.
            The inputs must be on that grid.
        init: The projection's start, `"dual"` or `"paper"`.
        generator: The source of random numbers, which are used only where the gradient vanishes.
            By default a fixed seed; the global random state is never used.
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
    run = Run(
        model,
        inputs,
        labels,
        p,
        targets=targets,
        bounds=bounds,
        levels=levels,
        init=init,
        generator=generator,
        progress=progress,
        white_box=True,
    )
    budget = check_gamma(gamma, inputs)
    if not len(inputs):
        return run.result()
    with run.guard():
        descent, phases = Descent(run), rounds(steps)
        for step in run.steps(steps, "pgd"):
            if run.solved.all():
                break
            descent.advance(phases[step])
            trial = budget * phases[step].inflation
            trial = trial.where(
                ~descent.verdict.fooled, descent.affordable(_SHRINK).clamp(budget, trial)
            )
            budget, trial = descent.retire(run.solved, budget, trial)
            descent.attempt(trial, limit=budget)
    return run.result()


@torch.inference_mode(False)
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
    init: str = "dual",
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> AttackResult:
    """Search for the cheapest perturbation that fools the model, for each image.

    One run gives a whole robustness curve: the images fooled within any `gamma` are
    `result.success & (result.cost <= gamma)`. Each cost is an upper bound on the least possible.

    Args:
        model: A differentiable map from a batch of images to `(batch, classes)` logits or
            probabilities. A module is attacked in evaluation mode and left as it was found.
        inputs: The clean images, `(batch, ...)`, floating point and within `bounds`.
        labels: The true class of each image.
        p: The exponent of the cost, from 0 (the number of changed values) to 1 (the l1 norm).
        steps: The number of gradients. An image takes at most `steps + 1` queries.
        targets: As for `pgd`.
        bounds: As for `pgd`.
        levels: As for `pgd`.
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
    run = Run(
        model,
        inputs,
        labels,
        p,
        targets=targets,
        bounds=bounds,
        levels=levels,
        init=init,
        generator=generator,
        progress=progress,
        white_box=True,
    )
    if not len(inputs):
        return run.result()
    with run.guard():
        _minimise(run, steps)
    return run.result()


def _minimise(run: Run, steps: int) -> None:
    """Rounds that each aim just below the best cost, then a polish of the best of all."""
    polishing = int(steps * _POLISH_SHARE)
    searching = steps - polishing
    descent, phases = Descent(run), rounds(searching) + polish(polishing)
    best_carried = descent.carried.clone()
    budget = _FIRST_BUDGET * run.unit[:, 0].double() ** run.region.p
    least = 1 if run.region.p == 0 else 0  # no success can cost less

    for step in run.steps(steps, "min_cost"):
        phase, verdict, best = phases[step], descent.verdict, run.best_cost
        finished = best <= least
        if finished.all():
            break
        best_carried[verdict.kept] = descent.carried[verdict.kept]
        descent.advance(phase)

        if step < searching:
            trial = best * _AIM * phase.inflation
            if not phase.restart:
                trial = trial.where(~verdict.fooled, trial.minimum(descent.affordable(_SHRINK)))
        elif step == searching:
            descent.carried[run.solved] = best_carried[run.solved]
            trial = best * _AIM
        else:
            rate = (1 - _AIM) * polishing ** ((searching - step) / polishing)
            raised = (budget * (1 + rate)).minimum(best * (1 - rate / 4))
            trial = raised.where(~verdict.fooled, descent.affordable(rate))
        budget = trial.where(run.solved, budget * _GROWTH if step else budget)

        budget, best_carried = descent.retire(finished, budget, best_carried)
        descent.attempt(budget)
