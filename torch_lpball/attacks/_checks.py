"""Checks of the arguments that only attacks take. Each returns the form used inside, on the CPU."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_lpball.core.checks import check_broadcast, check_entries, check_gamma, from_numpy
from torch_lpball.core.devices import to_host

Numbers: TypeAlias = float | Sequence[float] | np.ndarray | Tensor
Bounds: TypeAlias = tuple[Numbers, Numbers]


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor without autograd history. Python floats keep their 64 bits."""
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, np.ndarray):
        return from_numpy(value, name)
    try:
        return torch.from_numpy(np.array(value, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a number, a tensor or an array, got {type(value).__name__}"
        ) from error


def check_images(name: str, images: Tensor) -> Tensor:
    if not isinstance(images, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(images).__name__}")
    if not images.is_floating_point():
        raise TypeError(
            f"{name} must be floating point, got {images.dtype}: divide 8-bit images by 255"
        )
    if images.ndim < 2 or 0 in images.shape[1:]:
        raise ValueError(
            f"{name} must have shape (batch, ...) with at least one value in each image, "
            f"got {tuple(images.shape)}: add a batch dimension with [None]"
        )
    images = images.detach()
    if len(images) and not torch.stack(images.aminmax()).isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return images


def check_budgets(gamma: Numbers, count: int) -> Tensor:
    """One float64 budget for each of `count` images."""
    budgets = _on_host("gamma", gamma).double()
    if budgets.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"gamma must be one number or one for each of the {count} images, "
            f"got shape {tuple(budgets.shape)}"
        )
    if budgets.numel():
        check_gamma(budgets)
    return budgets.expand(count).clone()


def check_classes(name: str, classes: Any, count: int) -> Tensor:
    """One class for each of `count` images. Floats, which suit only a single output, stay so."""
    given = _on_host(name, classes)
    if given.ndim == 2 and len(given) == count and given.shape[1]:
        given = given[:, 0] if given.shape[1] == 1 else _from_one_hot(name, given)
    if given.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must hold one class index, or one one-hot row, for each of the {count} "
            f"images, got shape {tuple(given.shape)}"
        )
    if not given.is_floating_point():
        given = given.long()
    elif not _is_binary(given):
        raise not_integers(name, given.dtype)
    return given.expand(count).clone()


def not_integers(name: str, dtype: torch.dtype) -> TypeError:
    return TypeError(f"{name} must hold integer class indices, got {dtype}: use .long()")


def check_bounds(bounds: Bounds, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """The least and greatest valid values, with as many dimensions as the images."""
    try:
        first, second = bounds
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (lowest, highest), got {bounds!r}") from None
    low, high = _check_bound(first, shape), _check_bound(second, shape)
    if not (low.isfinite().all() and high.isfinite().all() and (low <= high).all()):
        raise ValueError(f"bounds must be finite, with the lowest first, got {bounds!r}")
    return low, high


def check_within(images: Tensor, low: Tensor, high: Tensor) -> None:
    slack = rounding_slack(low, high, images.dtype)
    outside = (images < low - slack) | (images > high + slack)
    if outside.any():
        least, most = (bound.expand_as(images)[outside][0].item() for bound in (low, high))
        raise ValueError(
            f"the images run from {images.min().item():.4g} to {images.max().item():.4g}, outside "
            f"bounds=({least:.4g}, {most:.4g}): pass their valid range, such as bounds=(0, 255), "
            "or bounds=(-mean / std, (1 - mean) / std) for normalised images"
        )


def rounding_slack(low: Tensor, high: Tensor, dtype: torch.dtype) -> Tensor:
    """How far rounding may have moved a value while the user scaled or normalised it."""
    # Float64 images have often been float32 on the way.
    precision = max(torch.finfo(dtype).eps, 4 * torch.finfo(torch.float32).eps)
    return precision * torch.maximum(low.abs(), high.abs())


def check_mask(mask: Numbers, shape: torch.Size) -> Tensor:
    values = _aligned("mask", _on_host("mask", mask), shape)
    if values.dtype != torch.bool and not _is_binary(values):
        raise ValueError(
            "mask must hold only True and False, or 1 and 0: compare it, as in mask > 0, or give "
            "prices as weight"
        )
    return values.bool()


def check_weight(weight: Numbers, shape: torch.Size, group_dims: tuple[int, ...]) -> Tensor:
    values = _aligned("weight", _on_host("weight", weight), shape)
    if values.numel():
        check_entries(values, None, None)
    for dim in group_dims:
        first = values.narrow(dim, 0, 1)
        if not (values == first).all():
            raise ValueError(
                f"weight must hold one price for each group, but it varies along group_dim={dim}; "
                f"got shape {tuple(values.shape)}"
            )
        values = first
    return values


def _on_host(name: str, value: Any) -> Tensor:
    values = to_host(as_tensor(name, value))
    if values.is_complex():
        raise TypeError(f"{name} must be real, got {values.dtype}")
    return values


def _is_binary(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _from_one_hot(name: str, rows: Tensor) -> Tensor:
    if not (_is_binary(rows) and (rows.sum(1) == 1).all()):
        raise ValueError(
            f"{name} of shape {tuple(rows.shape)} must be one-hot, with a single 1 in each row: "
            f"for soft labels, pass {name}.argmax(1)"
        )
    return rows.byte().argmax(1)


def _aligned(name: str, values: Tensor, shape: torch.Size) -> Tensor:
    check_broadcast(values, shape, name, "the shape of the images")
    return values[(None,) * (len(shape) - values.ndim)]


def _check_bound(bound: Numbers, shape: torch.Size) -> Tensor:
    """A vector is read as one value for each channel."""
    values = _on_host("bounds", bound)
    if values.ndim == 1 and len(values) > 1 and len(shape) > 2 and len(values) == shape[1]:
        channels_first = (len(values),) + (1,) * (len(shape) - 2)
        if len(values) == shape[-1]:
            raise ValueError(
                f"bounds of length {len(values)} fit both ends of images of shape "
                f"{tuple(shape[1:])}: give them shape {channels_first} or {channels_first[::-1]}"
            )
        values = values.reshape(channels_first)
    try:
        return _aligned("bounds", values, shape)
    except ValueError as error:
        raise ValueError(f"{error}: give numbers, or one value for each channel") from None
