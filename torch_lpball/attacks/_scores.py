"""From whatever a model returns to one score for each class."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_lpball.attacks._checks import as_tensor
from torch_lpball.core.devices import to_host
from torch_lpball.core.warn import warn

_WRAP = "wrap the model in a torch.nn.Module whose forward returns"
_BOTH_SCORES = f"{_WRAP} both classes' scores: (-z, z) for a logit z, (1 - q, q) for a probability"
# The autograd nodes that tell what a single output is, and those to look through.
_SQUASHING = ("Sigmoid", "Softmax")
_LINEAR = ("Addmm", "Mm", "Mv", "Linear", "Convolution")
_RESHAPING = ("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select", "Slice", "ToCopy")


class ScoreReader:
    """Reads one model's outputs. The first call settles what they mean.

    Attributes:
        single_is_probability: Whether a single output has its threshold at 0.5 and not at 0.
            None unless the model has a single output.
    """

    def __init__(self) -> None:
        self.single_is_probability: bool | None = None
        self._first = True

    def __call__(self, output: Any, count: int, labels: Tensor | None = None) -> Tensor:
        """The `(count, classes)` scores in `output`. `labels` help to settle their meaning."""
        scores, *others = _tables(output, count)
        if self._first:
            self._first = False
            labels = None if labels is None else to_host(labels)
            if scores.shape[1] == 1:
                self.single_is_probability = _is_probability(scores, labels)
            elif labels is not None:
                _check_choice(scores, others, labels)
        if (scores.shape[1] == 1) != (self.single_is_probability is not None):
            raise ValueError(f"model returned shape {tuple(scores.shape)}, unlike its first call")
        if self.single_is_probability is None:
            return scores if scores.is_floating_point() else scores.float()
        if self.single_is_probability and _leaves_unit_range(scores):
            raise ValueError(
                "the model's single output lay in [0, 1] at first and was read as a probability, "
                f"but has left that range: {_BOTH_SCORES}"
            )
        return torch.cat([float(self.single_is_probability) - scores, scores], 1)


def are_probabilities(scores: Tensor) -> bool:
    return bool((scores >= 0).all() and ((scores.sum(1) - 1).abs() < 0.02).all())


def _tables(output: Any, count: int) -> list[Tensor]:
    """The parts of an output that could be scores, the likeliest first."""
    named = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
    if named is not None and _is_array(named) and _as_table(named, count) is not None:
        output = named
    if _is_array(output):
        if (table := _as_table(output, count)) is None:
            raise ValueError(
                f"model must return shape ({count}, classes), or ({count},) for two classes, "
                f"got {tuple(output.shape)}"
            )
        return [table]
    is_mapping = isinstance(output, Mapping)
    parts = output.values() if is_mapping else output if isinstance(output, (tuple, list)) else ()
    # A part without dimensions is a loss.
    found = [_as_table(part, count) for part in parts if _is_array(part) and part.ndim]
    tables = [table for table in found if table is not None]
    if not tables or (is_mapping and len(tables) > 1):
        keys = f" with keys {list(output)}" if is_mapping else ""
        raise TypeError(
            f"model must return ({count}, classes) logits or probabilities: alone, first in a "
            f"tuple, or under the name 'logits'. Got {type(output).__name__}{keys}: {_WRAP} them"
        )
    return tables


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and hasattr(value, "shape")


def _as_table(array: Any, count: int) -> Tensor | None:
    scores = array if isinstance(array, Tensor) else as_tensor("the model's output", array)
    if count == 1 and scores.ndim < 2:  # `squeeze()` took the batch away
        return scores.reshape(1, -1)
    if scores.ndim == 0 or len(scores) != count or sum(size != 1 for size in scores.shape[1:]) > 1:
        return None
    return scores.reshape(count, -1)


def _check_choice(scores: Tensor, others: list[Tensor], labels: Tensor) -> None:
    def right(table: Tensor) -> int:
        return int((to_host(table.argmax(1)) == labels).sum())

    for other in others:
        if other.shape[1] > 1 and right(other) > 2 * right(scores):
            warn(
                f"the model's first output, of shape {tuple(scores.shape)}, is read as its "
                f"scores, but the one of shape {tuple(other.shape)} agrees with far more labels: "
                f"if that holds the scores, {_WRAP} it alone",
                UserWarning,
            )
            return


def _leaves_unit_range(values: Tensor) -> bool:
    return bool(((values < 0) | (values > 1)).any())


def _is_probability(single: Tensor, labels: Tensor | None) -> bool:
    if not single.is_floating_point():
        raise TypeError(
            f"model must return logits or probabilities, got one {single.dtype} for each image: "
            "an attack cannot work from predicted classes alone"
        )
    if labels is not None and (labels > 1).any():
        raise ValueError(
            f"model has one output, which stands for two classes, but the labels go up to "
            f"{int(labels.max())}"
        )
    if _leaves_unit_range(single):
        return False
    node = single.grad_fn
    while node is not None and node.name().startswith(_RESHAPING):
        node = node.next_functions[0][0]
    if node is not None and node.name().startswith(_SQUASHING + _LINEAR):
        return node.name().startswith(_SQUASHING)

    # The two readings differ on the outputs up to 0.5, so their labels can vote.
    values = to_host(single.detach())[:, 0]
    votes = 0 if labels is None else int((1 - 2 * labels)[(values > 0) & (values <= 0.5)].sum())
    if votes <= 0:
        warn(
            "the model's single output lies in [0, 1] and is read as a probability, with its "
            f"threshold at 0.5. If it is a logit, or to be sure, {_BOTH_SCORES}",
            UserWarning,
        )
    return True
