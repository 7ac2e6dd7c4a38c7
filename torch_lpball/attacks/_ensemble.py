"""The strongest evaluation: every search in turn, each on the images that are still standing."""

import torch
from torch import Tensor

from torch_lpball.attacks._annealing import anneal
from torch_lpball.attacks._checks import Bounds, Numbers
from torch_lpball.attacks._job import Job, outside_inference_mode
from torch_lpball.attacks._region import Region
from torch_lpball.attacks._run import AttackResult, Run
from torch_lpball.attacks._victim import Model, warn_of_gradients
from torch_lpball.attacks._white_box import follow_gradients
from torch_lpball.core.checks import check_count
from torch_lpball.core.layout import Dims
from torch_lpball.core.warn import warn

_BATCH_IMAGES, _BATCH_VALUES = 256, 2**22  # the most in a batch, by default
_BLACK_BOX_SHARE = 1 / 3  # of the queries
_AIMED_SHARE = 0.45  # of the gradients
_AIMED_STEPS = 100  # for each class aimed at, if the queries allow
_MOST_AIMS = 9
_SUSPICIOUS_SHARE, _SUSPICIOUS_COUNT = 0.1, 2  # of the wins, if the black-box stage made them


@outside_inference_mode
def ensemble(
    model: Model,
    inputs: Tensor,
    labels: Tensor,
    p: float,
    gamma: Numbers,
    *,
    batch_size: int | None = None,
    queries: int = 3000,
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
    """The strongest attack within a fixed budget: the one to report robust accuracy with.

    It runs the search of `pgd` with restarts, then aims it at each of the likeliest wrong classes,
    and ends with the search of `random_search`. Each stage gets the images that are still
    standing. It warns if the last stage finds much that the gradients missed.

    Args:
        model: As for `pgd`.
        inputs: Any number of clean images, `(images, ...)`, floating point and within `bounds`.
        labels: The true class of each image.
        p: The exponent of the cost; 0 counts the changed values, or groups.
        gamma: The budget: a number, or one for each image.
        batch_size: The most images that the model is given at once. By default 256, or fewer if
            they are large; all of them with `whole_batch`.
        queries: The most times that the model sees each image. Two thirds take a gradient.
        targets: As for `pgd`.
        bounds: As for `pgd`.
        levels: As for `pgd`.
        group_dim: As for `pgd`.
        mask: As for `pgd`.
        weight: As for `pgd`.
        whole_batch: As for `pgd`. A short last batch is filled up with copies.
        init: As for `pgd`.
        generator: As for `pgd`.
        progress: As for `pgd`.

    Returns:
        The images, and for each its success, cost and number of queries. The robust accuracy is
        the share without success.

    Examples:
        >>> model = torch.nn.Identity()  # predicts the brightest value
        >>> images = torch.tensor([[0.9, 0.1, 0.7], [1.0, 0.0, 0.0]])
        >>> ensemble(model, images, torch.tensor([0, 0]), p=1, gamma=0.5, queries=30).success
        tensor([ True, False])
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
    batches, result = _batches(job, batch_size), job.blank_result()
    for rows in batches[1:]:  # a fault in the last image must not take hours to show
        part = job.for_images(rows)
        Region(part.inputs, part.threat, torch.float32)

    stages = _Stages(queries - 1)
    faults = torch.zeros(2, dtype=torch.int64, device="cpu")
    with job.victim.borrowed():
        for number, rows in enumerate(batches):
            name = f"ensemble, batch {number + 1} of {len(batches)}"
            run = job.for_images(rows).run(stages, queries - 1, name)
            start, stop = int(rows[0]), int(rows[-1]) + 1
            for field, values in vars(run.result()).items():
                getattr(result, field)[start:stop] = values[: stop - start]
            faults += run.gradient_faults()
    if not warn_of_gradients(faults, sum(map(len, batches))):
        stages.warn_if_gradients_misled()
    return result


class _Stages:
    """Runs the stages on one batch after another, and counts their wins."""

    def __init__(self, queries: int) -> None:
        self._black_box_queries = int(queries * _BLACK_BOX_SHARE)
        self._gradients = queries - self._black_box_queries
        self._wins = self._black_box_wins = 0

    def __call__(self, run: Run) -> None:
        run.start(gradient=True)
        at_first = _standing(run)
        aims = self._aims(run)
        each = int(self._gradients * _AIMED_SHARE) // max(1, len(aims))
        follow_gradients(run, self._gradients - each * len(aims))
        for aim in aims:
            follow_gradients(run, each, aim)
        after_gradients = _standing(run)
        anneal(run, self._black_box_queries, resume=False)
        self._wins += at_first - _standing(run)
        self._black_box_wins += after_gradients - _standing(run)

    def warn_if_gradients_misled(self) -> None:
        if self._black_box_wins >= max(_SUSPICIOUS_COUNT, _SUSPICIOUS_SHARE * self._wins):
            warn(
                f"{self._black_box_wins} of the {self._wins} images that were fooled fell only to "
                "the black-box stage, so the model's gradients mislead, and it may be less robust "
                "than this result says: run random_search on the rest, with more queries",
                UserWarning,
            )

    def _aims(self, run: Run) -> list[Tensor]:
        """The likeliest wrong classes of each image."""
        rivals = run.goal.rivals(run.clean.logits)
        if run.goal.targeted or rivals.shape[1] == 2:
            return []
        affordable = round(self._gradients * _AIMED_SHARE / _AIMED_STEPS)
        return list(rivals.topk(min(_MOST_AIMS, affordable, rivals.shape[1] - 1)).indices.T)


def _standing(run: Run) -> int:
    return int((~run.best.success).sum())


def _batches(job: Job, batch_size: int | None) -> list[Tensor]:
    """The indices of each batch."""
    count, whole = len(job.inputs), job.victim.whole_batch
    if batch_size is not None:
        size = check_count("batch_size", batch_size, 1)
    elif whole:
        size = max(1, count)
    else:
        size = max(1, min(_BATCH_IMAGES, _BATCH_VALUES // job.inputs.shape[1:].numel()))
    padding = -count % size if whole and count else 0
    indices = torch.arange(count + padding, device="cpu").clamp_(max=count - 1)
    return list(indices.split(size)) if count else []
