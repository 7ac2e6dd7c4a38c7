"""An attack that sees only the model's scores."""

import torch
from torch import Tensor

from torch_lpball.attacks._annealing import anneal
from torch_lpball.attacks._checks import Bounds, Numbers
from torch_lpball.attacks._job import Job, outside_inference_mode
from torch_lpball.attacks._run import AttackResult, Run
from torch_lpball.attacks._victim import Model
from torch_lpball.core.checks import check_count
from torch_lpball.core.layout import Dims


@outside_inference_mode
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
    group_dim: Dims = None,
    mask: Numbers | None = None,
    weight: Numbers | None = None,
    whole_batch: bool = False,
    init: str = "dual",
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> AttackResult:
    """Fool the model within a fixed budget, from its scores alone.

    Each query swaps a few of the changed values for others, often their neighbours, and projects
    onto the ball and the bounds together. So every image that the model sees is within budget.
    An image leaves the batch at its first success.

    Args:
        model: Any callable from a tensor of images to scores, as for `pgd`. They may be a NumPy
            array, as the model is never differentiated.
        inputs: The clean images, `(batch, ...)`, floating point and within `bounds`.
        labels: The true class of each image.
        p: The exponent of the cost; 0 counts the changed values, or groups.
        gamma: The budget: a number, or one for each image.
        queries: The most times that the model sees each image, the clean one included.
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
        >>> def service(images):  # predicts the brightest value, in NumPy
        ...     return images.numpy()
        >>> images, labels = torch.tensor([[0.9, 0.1, 0.7]]), torch.tensor([0])
        >>> random_search(service, images, labels, p=0.5, gamma=1).success
        tensor([True])
    """
    queries = check_count("queries", queries, 1)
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
        run.start(gradient=False)
        anneal(run, queries - 1, resume=False)

    return job.carry_out(search, queries - 1, "random_search")
