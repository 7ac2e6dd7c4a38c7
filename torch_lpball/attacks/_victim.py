"""Calling the user's model: its state is guarded, and its answers are checked."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torch_lpball.attacks._scores import ScoreReader, are_probabilities
from torch_lpball.core.checks import check_flag
from torch_lpball.core.devices import to_host
from torch_lpball.core.warn import warn

Model: TypeAlias = Callable[[Tensor], Any]

_DEPTH = 3  # of the wrappers in which a module is looked for
_TALLY_EVERY = 256  # gradients


class Victim:
    """The model, and what has been learnt of it in one call of an attack.

    Attributes:
        whole_batch: Whether the model must be given the same batch at every call.
    """

    def __init__(self, model: Model, whole_batch: bool) -> None:
        if not callable(model):
            raise TypeError(f"model must be callable, got {type(model).__name__}")
        self.whole_batch = check_flag("whole_batch", whole_batch)
        self.read = ScoreReader()
        self._model = model
        self._first_count: int | None = None
        self._gives_probabilities = False

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Hold the model in evaluation mode, then give back every submodule's mode and buffers."""
        modules = {id(m): m for top in _modules_in(self._model, _DEPTH) for m in top.modules()}
        # The flags are set directly: exported modules refuse eval(), and others override it.
        training = [module for module in modules.values() if getattr(module, "training", False)]
        buffers = [
            (module, name, buffer, buffer.clone())
            for module in modules.values()
            for name, buffer in module.named_buffers(recurse=False)
            if buffer.layout == torch.strided
            and not (nn.parameter.is_lazy(buffer) or buffer.is_meta)
        ]
        try:
            for module in training:
                module.training = False
            yield
        finally:
            for module in training:
                module.training = True
            for module, name, buffer, saved in buffers:
                if not torch.equal(buffer, saved):
                    buffer.data = saved  # unlike copy_, this leaves a pending backward pass valid
                if getattr(module, name) is not buffer:
                    setattr(module, name, buffer)

    def scores(self, images: Tensor, labels: Tensor | None) -> Tensor:
        """The model's `(batch, classes)` scores. It may overwrite `images`."""
        try:
            scores = self.read(self._model(images), len(images), labels)
        except Exception as error:
            if self._first_count not in (None, len(images)):
                _add_hint(
                    error,
                    f"The model worked on {self._first_count} images and failed on {len(images)}, "
                    "as images leave the batch once they are fooled. If it needs a fixed batch "
                    "size, or has other inputs of the batch's size, pass whole_batch=True.",
                )
            raise
        if self._first_count is None:
            self._first_count = len(images)
            self._gives_probabilities = are_probabilities(scores.detach())
        return scores

    def logits(self, scores: Tensor) -> Tensor:
        logits = scores.to(torch.promote_types(scores.dtype, torch.float32))
        if self._gives_probabilities:  # they saturate; their logarithms are logits
            return logits.clamp(min=torch.finfo(logits.dtype).tiny).log()
        return logits


class GradientWatch:
    """Notes for which images the gradient is of no use, without waiting for the device."""

    def __init__(self, count: int) -> None:
        self._taken, self._zero, self._broken = torch.zeros(3, count, device="cpu")
        self._pending: list[tuple[Tensor, Tensor]] = []

    def note(self, rows: Tensor, gradient: Tensor) -> None:
        flat = gradient.flatten(1)
        self._pending.append((rows, flat.amax(1).maximum(-flat.amin(1))))
        if len(self._pending) == _TALLY_EVERY:
            self._tally()

    def faults(self, solved: Tensor) -> Tensor:
        """The numbers of images whose gradients were mostly zero, and ever not finite."""
        self._tally()
        left_a_flat_spot = solved & (self._zero == 1)
        blind = (2 * self._zero > self._taken) & ~left_a_flat_spot
        return torch.stack([blind.sum(), self._broken.count_nonzero()])

    def _tally(self) -> None:
        if not self._pending:
            return
        rows, sizes = (to_host(torch.cat(parts)) for parts in zip(*self._pending, strict=True))
        self._pending.clear()
        self._taken += rows.bincount(minlength=len(self._taken))
        self._zero.index_add_(0, rows, (sizes == 0).to(self._zero))
        self._broken.index_add_(0, rows, (~sizes.isfinite()).to(self._broken))


def warn_of_gradients(faults: Tensor, count: int) -> bool:
    """Give one warning if `GradientWatch.faults` found any, and return whether it did."""
    blind, broken = faults.tolist()
    findings = [f"all zero for {blind}"] * bool(blind)
    findings += [f"NaN or infinite for {broken}"] * bool(broken)
    if findings:
        warn(
            f"the model's gradient was {' and '.join(findings)} of {count} images, so the attack "
            "was partly or wholly blind, and the model may look more robust than it is. Look in it "
            "for no_grad(), detach(), rounding, saturated outputs or a root of zero, or use "
            "random_search, which needs no gradient",
            UserWarning,
        )
    return bool(findings)


def _modules_in(model: Any, depth: int) -> Iterator[nn.Module]:
    """The model if it is a module, or else the modules that it refers to, as a lambda does."""
    if isinstance(model, nn.Module):
        yield model
        return
    if not depth or not callable(model) or isinstance(model, type):
        return
    inner = list(getattr(model, "__dict__", {}).values())
    if isinstance(model, functools.partial):
        inner += [model.func, *model.args, *model.keywords.values()]
    elif inspect.ismethod(model):
        inner += [model.__self__, *getattr(model.__self__, "__dict__", {}).values()]
    elif inspect.isfunction(model):
        with suppress(ValueError):  # a variable of the closure has no value yet
            names = inspect.getclosurevars(model)
            inner += [*names.nonlocals.values(), *names.globals.values()]
        inner += model.__defaults__ or ()
    for value in inner:
        yield from _modules_in(value, depth - 1)


def _add_hint(error: Exception, hint: str) -> None:
    """Extend the message, and keep the type that the user may be catching."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]}\n{hint}",)
    elif not error.args:
        error.args = (hint,)
    elif hasattr(error, "add_note"):
        error.add_note(hint)
