"""Batches that fit into memory."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torch_lpball.command import trial
from torch_lpball.command.errors import is_out_of_memory
from torch_lpball.command.experiment import Classifier, Experiment

T = TypeVar("T")

_PEAK_OVER_SAVED = 4  # Gradients, the next step's activations, and the rest of the machine.


@dataclass
class Batches:
    """Does work in batches of `size`, and halves that for good whenever memory runs out."""

    size: int

    def run(self, work: Callable[[range], list[T]], indices: range) -> list[T]:
        """What `work` gives for all the indices."""
        done: list[T] = []
        while batch := indices[: self.size]:
            try:
                done += work(batch)
            except (MemoryError, RuntimeError) as error:
                if len(batch) == 1 or not is_out_of_memory(error):
                    raise
                self.size = (len(batch) + 1) // 2
                print(f"Out of memory: going on with --batch-size {self.size}", file=sys.stderr)
            else:
                indices = indices[len(batch) :]
        return done


def images_that_fit(experiment: Experiment) -> int:
    """An estimate for the CPU, where the system kills a process rather than refuse it memory."""
    classifier = experiment.classifier
    if classifier.device.type != "cpu" or experiment.settings.attack == "random_search":
        return sys.maxsize
    images = trial.noise(classifier, experiment.settings.shape)
    # The difference leaves out the weights, and the padding of a program with a fixed batch size.
    each = _saved_bytes(classifier, images[:2]) - _saved_bytes(classifier, images[:1])
    share = _physical_memory() // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return max(share // (_PEAK_OVER_SAVED * each), 1) if each > 0 else sys.maxsize


def _saved_bytes(classifier: Classifier, images: Tensor) -> int:
    """How much the model keeps for its backward pass."""
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    hooks = torch.autograd.graph.saved_tensors_hooks(count, lambda kept: kept)
    with suppress(RuntimeError), torch.enable_grad(), hooks:  # Not every model allows them.
        classifier.scores(images.clone().requires_grad_().clone())
    return sum(saved.values())


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows, which does refuse.
        return sys.maxsize
