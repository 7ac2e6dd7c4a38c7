"""An attack that sees only the model's scores."""

import torch
from torch import Tensor

from torch_lpball.attacks._checks import Bounds, Numbers, check_gamma
from torch_lpball.attacks._run import AttackResult, Run
from torch_lpball.attacks._swaps import Swaps
from torch_lpball.attacks._victim import Model
from torch_lpball.core.checks import check_count


@torch.inference_mode(False)
def random_search(
    model: Model,
    inputs: Tensor,
    labels: Tensor,
    p: float,
    gamma: Numbers,
    *,
    queries: int = 1000,
    targets: Tensor | int | None = None,
    bounds: Bounds = (0, 1),
    levels: int | None = None,
    init: str = "dual",
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> AttackResult:
    """Fool the model within a fixed budget, from its scores alone.

    Each query swaps a few of the changed values for others, often their neighbours, and projects
    onto the ball and the bounds together. So every image that the model sees is within budget.
    An image leaves the batch at its first success.

    Args:
        model: Any callable from a tensor of images to `(batch, classes)` logits or probabilities,
            as a tensor or a NumPy array. It is never differentiated. A module is attacked in
            evaluation mode and left as it was found.
        inputs: The clean images, `(batch, ...)`, floating point and within `bounds`.
        labels: The true class of each image.
        p: The exponent of the cost; 0 counts the changed values.
        gamma: The budget: a number, or one for each image.
        queries: The most times that the model sees each image, the clean one included.
        targets: As for `pgd`.
        bounds: As for `pgd`.
        levels: As for `pgd`.
        init: As for `pgd`.
        generator: The source of random numbers. By default a fixed seed; the global random state
            is never used.
        progress: As for `pgd`.

    Returns:
        The images, and for each its success, cost and number of queries.

    Examples:
        >>> def service(images):  # predicts the brightest value, in NumPy
        ...     return images.numpy()
        >>> images, labels = torch.tensor([[0.9, 0.1, 0.7]]), torch.tensor([0])
        >>> random_search(service, images, labels, p=0.5, gamma=1).success
        tensor([True])
    """
    queries = check_count("queries", queries, 1)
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
        white_box=False,
    )
    budget = check_gamma(gamma, inputs)
    if not len(inputs):
        return run.result()
    with run.guard():
        search = Swaps(run, budget)
        for query in run.steps(queries - 1, "random_search"):
            if run.solved.all():
                break
            search.retire_solved()
            search.attempt(done=query / (queries - 1))
    return run.result()
