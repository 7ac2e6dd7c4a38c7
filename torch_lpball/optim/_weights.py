"""The constrained parameters, followed as the optimizer's groups change."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..core.in_place import is_sharded, local, shard_like, zero_remainder
from ._choice import Choice, matrices, normalised
from ._schedule import FIRST_RULE


@dataclass(eq=False)
class Weight:
    """A parameter, and all that a constraint remembers of it."""

    tensor: Tensor
    name: str | None
    chosen: bool = True
    shape: torch.Size = field(init=False)  # When it was last seen.
    key: str = ""  # Its position in the optimizer, which survives a restart.
    group: int = 0
    place: str = ""  # What it is called if it has no name.
    is_direction: bool = False  # Weight normalisation divides it by the norms of its rows.
    remainder: Tensor | None = None  # What the last projection removed.
    start: Tensor | None = None  # The sizes of its rows when the ramp began.
    zeros: Tensor | None = None
    highest_rate: float = 0.0

    def __post_init__(self) -> None:
        self.shape = self.tensor.shape

    def __str__(self) -> str:
        return f"{self.label} of shape {tuple(self.shape)}"

    @property
    def label(self) -> str:
        return self.name or self.place

    def pace(self, rate: float) -> float:
        """Note this step's learning rate, and return it as a share of the highest so far."""
        self.highest_rate = max(self.highest_rate, rate)
        return rate and rate / self.highest_rate

    def held_zeros(self) -> Tensor:
        """Where `freeze` holds the weight at zero: where it was zero when first asked."""
        if self.zeros is None:
            # Shard by shard, since torch 2.9's own comparison mislabels strided shards.
            self.zeros = torch.empty_like(self.tensor, dtype=torch.bool)
            torch.eq(local(self.tensor), 0, out=local(self.zeros))
        self.zeros = self.beside(self.zeros, torch.bool)
        return self.zeros

    def forget(self) -> None:
        self.remainder = self.start = self.zeros = None
        self.highest_rate = 0.0

    def beside(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """`values` where the parameter is now and sharded as it is, by default as a remainder."""
        tensor = self.tensor
        dtype = dtype or torch.promote_types(tensor.dtype, torch.float32)
        alike = values.device == tensor.device and is_sharded(values) == is_sharded(tensor)
        if alike and values.dtype == dtype:
            return values
        if values.dtype == torch.float64:  # Which the device may lack.
            values = values.to(dtype)
        placed = shard_like(values.to(tensor.device), tensor)
        return zero_remainder(tensor).to(dtype).copy_(placed)


class Roster:
    """An optimizer's parameters. One that is swapped for another hands on its place."""

    def __init__(self, optimizer: Optimizer, choice: Choice | None) -> None:
        self.optimizer = optimizer
        self._all, self._sift = choice is None, choice is None or choice.sift
        # Chosen, but not yet seen in the optimizer. The rest can be freed once they are swapped.
        self._awaited = {id(named[1]): named for named in choice.tensors} if choice else {}
        self._known: list[Weight] = []
        self._covered: list[Weight] = []

    @property
    def choice(self) -> Choice | None:
        """The `params` of the call, with those that have taken their places."""
        if self._all:
            return None
        present = [(weight.name, weight.tensor) for weight in self.everything() if weight.chosen]
        return Choice([*present, *self._awaited.values()], self._sift)

    def everything(self) -> list[Weight]:
        """All the optimizer's parameters, in order."""
        slots = list(_slots(self.optimizer))
        present = {id(tensor) for tensor, *_ in slots}
        by_id = {id(weight.tensor): weight for weight in self._known}
        gone = {weight.key: weight for weight in self._known if id(weight.tensor) not in present}

        found: dict[int, Weight] = {}
        for position, (tensor, name, group, index) in enumerate(slots):
            if id(tensor) in found:
                continue
            weight = by_id.get(id(tensor)) or gone.pop(str(position), None)
            if weight is None:
                given, chosen = self._awaited.pop(id(tensor), (None, None))
                weight = Weight(tensor, given or name, self._all or chosen is not None)
            self._follow(weight, tensor)
            weight.key, weight.group = str(position), group
            weight.place = f"param_groups[{group}]['params'][{index}]"
            found[id(tensor)] = weight

        lost = [weight for weight in gone.values() if weight in self._covered]
        if lost and (not self._all or len(lost) == len(self._covered)):
            raise _swap_error(lost[0], "has left the optimizer")
        self._known = list(found.values())
        return self._known

    def covered(self, rule: int) -> list[Weight]:
        """The parameters that the constraint is meant for, whether or not they train just now."""
        self._covered = cover(self.everything(), self._sift, rule)
        return self._covered

    def active(self, rule: int) -> list[Weight]:
        """The weights to project now."""
        return distinct(weight for weight in self.covered(rule) if weight.tensor.requires_grad)

    def _follow(self, weight: Weight, tensor: Tensor) -> None:
        if tensor.shape != weight.shape:
            mistaken = tensor is not weight.tensor and not self._all
            if (mistaken or tensor.ndim != len(weight.shape)) and weight in self._covered:
                raise _swap_error(weight, f"has become a tensor of shape {tuple(tensor.shape)}")
            weight.forget()
        weight.tensor, weight.shape = tensor, tensor.shape


def cover(weights: list[Weight], sift: bool, rule: int) -> list[Weight]:
    """The chosen weights or, under `sift`, the matrices among them. Marks the directions."""
    named = [(weight.name, weight.tensor) for weight in weights]
    gains, directions = (set(), set()) if rule == FIRST_RULE else normalised(named)
    for weight in weights:
        weight.is_direction = id(weight.tensor) in directions
    weights = [weight for weight in weights if weight.chosen]
    if not sift:
        return weights
    if rule == FIRST_RULE:
        return [weight for weight in weights if weight.tensor.ndim > 1]
    taken = matrices([(weight.name, weight.tensor) for weight in weights], gains)
    return [weight for weight in weights if id(weight.tensor) in taken]


def distinct(weights: Iterable[Weight]) -> list[Weight]:
    """The weights that have entries, each once however it is tied."""
    by_memory: dict[Hashable, Weight] = {}
    for weight in weights:
        if not weight.tensor.is_floating_point():
            raise TypeError(f"{weight} is {weight.tensor.dtype}; give params that are real numbers")
        if weight.tensor.numel():
            by_memory.setdefault(_memory(weight.tensor), weight)
    return list(by_memory.values())


def _slots(optimizer: Optimizer) -> Iterator[tuple[Tensor, str | None, int, int]]:
    """Each parameter with the optimizer's name for it, its group and its index there."""
    for number, group in enumerate(optimizer.param_groups):
        names = group.get("param_names", ())
        for index, tensor in enumerate(group["params"]):
            yield tensor, names[index] if index < len(names) else None, number, index


def _swap_error(weight: Weight, event: str) -> RuntimeError:
    return RuntimeError(
        f"the constrained parameter {weight} {event}; call constrain after whatever replaces "
        "the optimizer's parameters, and remove() this constraint"
    )


def _memory(tensor: Tensor) -> Hashable:
    """Equal for two parameters that are the same numbers in memory, such as W and W.T."""
    if is_sharded(tensor) or not tensor.data_ptr():
        return id(tensor)
    return tensor.device, tensor.data_ptr(), tensor.numel()
