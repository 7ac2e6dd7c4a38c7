"""Refusal of optimizers that would put a dense copy of the weights over the projected ones.

A copy does no harm if it is only used within the step, which the projection follows. There are two
other ways to use one: from a wrapper, after that step, and from a method that is called later.
"""

import inspect

from torch import Tensor
from torch.optim import Optimizer

from ..core.in_place import measure_rows
from ..core.warn import warn
from ._projection import count_nonzeros
from ._weights import Weight

# Counting zeros takes a pass over the weights, so after the first steps it is done now and then.
WATCHED_STEPS = 64
WATCH_EVERY = 101  # A prime, so that it meets every phase of a wrapper's own period.

CURE = "train with a plain optimizer, and project an averaged model with constraint.project"


class CopyWatch:
    """Looks at an optimizer on its first step, and then keeps an eye on whatever wraps it."""

    def __init__(self) -> None:
        self._steps = 0
        self._wrapper: str | None = None
        self._left: tuple[list[Weight], int] | None = None  # Nonzeros after the last projection.

    def before_step(self) -> None:
        left, self._left = self._left, None
        if left and count_nonzeros([weight.tensor for weight in left[0]]) > left[1]:
            self._left = left
            raise RuntimeError(
                "the constrained weights' zeros were filled between two steps, as happens if "
                f"{self._wrapper} mixes in a copy of its own after the projection; {CURE}"
            )

    def before_projection(self, optimizer: Optimizer, weights: list[Weight]) -> None:
        if self._steps:
            return
        self._wrapper = _enclosing_step(optimizer)
        methods = _own_commands(optimizer)
        if not methods or not _keeps_copy(optimizer, weights):
            return
        kept = f"{type(optimizer).__name__} keeps its own copy of the weights"
        if "eval" in methods:  # Trainer and accelerate call it before they evaluate or save.
            raise RuntimeError(f"{kept}, with which its eval() would fill the zeros; {CURE}")
        warn(f"{kept}; if {' or '.join(methods)} puts it back, call constraint.project afterwards")

    def after_projection(self, weights: list[Weight]) -> None:
        self._steps += 1
        if self._wrapper and (self._steps <= WATCHED_STEPS or not self._steps % WATCH_EVERY):
            self._left = weights, count_nonzeros([weight.tensor for weight in weights])

    def excuse(self) -> None:
        """Accept whatever the weights are at the next step: a checkpoint is being loaded."""
        self._left = None


def _enclosing_step(optimizer: Optimizer) -> str | None:
    """The class of an object that holds `optimizer`, and from whose `step` this one is called."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        owner = frame.f_locals.get("self") if frame.f_code.co_name == "step" else None
        if any(value is optimizer for value in getattr(owner, "__dict__", {}).values()):
            return type(owner).__name__
    return None


def _own_commands(optimizer: Optimizer) -> list[str]:
    """The public methods without arguments that this optimizer has, beyond any optimizer's."""
    return [
        name
        for name, method in inspect.getmembers(type(optimizer), inspect.isfunction)
        if not (name.startswith("_") or hasattr(Optimizer, name))
        and list(inspect.signature(method).parameters) == ["self"]
    ]


def _keeps_copy(optimizer: Optimizer, weights: list[Weight]) -> bool:
    """Whether a buffer in the optimizer's state is much nearer to its parameter than zero is."""
    for weight in weights:
        tensor = weight.tensor
        for buffer in optimizer.state.get(tensor, {}).values():
            if isinstance(buffer, Tensor) and buffer.shape == tensor.shape:
                apart, size = measure_rows([buffer.to(tensor) - tensor, tensor], 1)
                if apart.costs.sum() < size.costs.sum() / 2:
                    return True
    return False
