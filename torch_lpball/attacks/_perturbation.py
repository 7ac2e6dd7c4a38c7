"""The attacks' projection, for search loops written by the user."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_lpball.attacks._checks import Bounds, Numbers, as_tensor, check_budgets, check_images
from torch_lpball.attacks._region import Region
from torch_lpball.attacks._slots import Slots
from torch_lpball.attacks._threat import Threat
from torch_lpball.core.devices import moved, widest_float
from torch_lpball.core.layout import Dims

Images = TypeVar("Images", Tensor, np.ndarray)


def project_perturbation(
    candidates: Images,
    originals: Tensor | np.ndarray,
    p: float,
    gamma: Numbers,
    *,
    bounds: Bounds = (0, 1),
    levels: int | None = None,
    group_dim: Dims = None,
    mask: Numbers | None = None,
    weight: Numbers | None = None,
    init: str = "dual",
) -> Images:
    """Project images onto those within `bounds` and within budget of their originals.

    Minimises `||image - candidate||` subject to `sum(|image - original| ** p) <= gamma` and
    the bounds together, so no budget goes to values that cannot move. The budget holds for the
    very numbers returned. The first dimension is always the batch; the others may come in any
    order, such as NCHW or NHWC. The result is not differentiable.

    Args:
        candidates: The proposed images, `(batch, ...)`. They may lie outside `bounds`.
        originals: The clean images, or a single one that all candidates share.
        p: The exponent of the cost; 0 counts the changed values, or groups.
        gamma: The budget: a number, or one for each candidate.
        bounds: The least and greatest valid value: numbers, one value for each channel, or
            tensors that broadcast to the images.
        levels: Keep to this many evenly spaced values: 256 for 8-bit files. The originals must be
            on that grid.
        group_dim: As for `pgd`: 1 for whole pixels of NCHW images, and -1 for NHWC.
        mask: True where a value may change. It broadcasts to `candidates`.
        weight: The price of each value or group. It broadcasts to `candidates`.
        init: The projection's start, `"dual"` or `"paper"`.

    Returns:
        Images in the dtype of `originals`: a NumPy array if `candidates` is one, else a tensor.

    Examples:
        >>> original = torch.tensor([[1.0, 0.5]])
        >>> project_perturbation(original + torch.tensor([10.0, 1.0]), original, p=1, gamma=0.3)
        tensor([[1.0000, 0.8000]])
    """
    proposed: Tensor = check_images("candidates", as_tensor("candidates", candidates))
    clean = as_tensor("originals", originals).to(proposed.device)
    if clean.shape not in (proposed.shape, proposed.shape[1:], (1, *proposed.shape[1:])):
        raise ValueError(
            f"originals must have the shape of candidates, {tuple(proposed.shape)}, or of one "
            f"of them, got {tuple(clean.shape)}"
        )
    clean = check_images("originals", clean.expand_as(proposed))
    budgets = check_budgets(gamma, len(clean))
    threat = Threat.checked(clean.shape, p, bounds, levels, group_dim, mask, weight, init)
    region = Region(clean, threat, widest_float(clean.device))

    rows, grouping = torch.arange(len(clean), device="cpu"), threat.grouping
    images = grouping.flatten(clean).clone(memory_format=torch.contiguous_format)
    changes = moved(grouping.flatten(proposed), images.device, region.dtype) - images
    nearest = Slots.of(region.room(rows, images).nearest(changes, budgets))
    values, _ = region.apply(rows, nearest, budgets)
    images = grouping.restore(values.write(images))
    return images.numpy() if isinstance(candidates, np.ndarray) else images
