"""DTensors: where a rank's entries lie in the whole, and the collectives between ranks."""

import functools
import itertools
import math
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .host import Array, send


class Group(NamedTuple):
    """The ranks along one dimension of a mesh."""

    members: frozenset[int]
    handle: Any
    device: torch.device


class Shard(NamedTuple):
    """A rank's part of a tensor."""

    groups: tuple[Group, ...]  # Those over which the tensor is split.
    indices: tuple[Array, ...]  # For each dimension, where the part's slices lie in the whole.


def dtensors() -> Any:
    # Slow to import and absent from some builds; whoever holds a DTensor has imported it.
    return sys.modules.get("torch.distributed.tensor")


def is_sharded(tensor: Any) -> bool:
    """Whether `tensor` is a DTensor."""
    return isinstance(tensor, getattr(dtensors(), "DTensor", ()))


def local(tensor: Any) -> Tensor:
    """The entries that this rank holds."""
    return (tensor.to_local() if is_sharded(tensor) else tensor).detach()


def shard_like(whole: Tensor, template: Any) -> Tensor:
    """This rank's part of `whole`, laid out as `template` is, without communication."""
    if is_sharded(whole) or not is_sharded(template):
        return whole
    return _distribute(whole, template.device_mesh, template.placements)


def _distribute(whole: Tensor, mesh: Any, placements: Iterable[Any]) -> Any:
    return dtensors().distribute_tensor(whole, mesh, list(placements), src_data_rank=None)


def split_dim(placement: Any) -> int | None:
    """The dimension of a tensor that `placement` splits."""
    return getattr(placement, "dim", None)


def shard_of(tensor: Any) -> Shard | None:
    """None if this rank holds all of `tensor`."""
    if not is_sharded(tensor):
        return None
    if any(placement.is_partial() for placement in tensor.placements):
        raise ValueError(
            f"a DTensor with placements {tensor.placements} holds terms of a sum that has not been "
            "taken; redistribute it to Shard or Replicate first"
        )
    mesh = tensor.device_mesh
    splitting = [
        mesh.get_group(dim)
        for dim, placement in enumerate(tensor.placements)
        if split_dim(placement) is not None and mesh.size(dim) > 1
    ]
    if not splitting:
        return None
    groups = (
        Group(frozenset(dist.get_process_group_ranks(handle)), handle, local(tensor).device)
        for handle in splitting
    )
    return Shard(tuple(groups), _indices(mesh, tensor.placements, tensor.shape, dist.get_rank()))


@functools.lru_cache(1024)
def _indices(mesh: Any, placements: Any, shape: torch.Size, _rank: int) -> tuple[Array, ...]:
    """Sharding each dimension's own numbers follows torch in uneven and strided shards too."""
    indices = []
    for dim, size in enumerate(shape):
        numbers = torch.arange(size, device="cpu")
        if any(split_dim(placement) == dim for placement in placements):
            along = [p if split_dim(p) == dim else dtensors().Replicate() for p in placements]
            numbers = numbers.view([size if d == dim else 1 for d in range(len(shape))])
            numbers = _distribute(numbers, mesh, along).to_local().flatten().cpu()
        indices.append(numbers.numpy())
    return tuple(indices)


class Ranks(NamedTuple):
    """The ranks that hold some tensors between them. With no groups, it is this process alone."""

    groups: tuple[Group, ...]

    @classmethod
    def holding(cls, shards: Iterable[Shard | None]) -> "Ranks":
        groups = {group.members: group for shard in shards if shard for group in shard.groups}
        return cls(tuple(g for g in groups.values() if not any(g.members < m for m in groups)))

    def speaks_for(self, shard: Shard | None) -> bool:
        """Whether to count this rank's part in a sum. Of several copies, only the first counts."""
        speaks = True
        pairs = itertools.combinations(self.groups, 2)
        fits = all(len(first.members & second.members) == 1 for first, second in pairs)
        for group in self.groups:
            within = (g.members for g in (shard.groups if shard else ()))
            parts = math.prod(len(members) for members in within if members <= group.members)
            fits &= parts in (1, len(group.members))
            speaks &= parts > 1 or dist.get_rank() == min(group.members)
        if not fits:
            raise ValueError(
                "these tensors are sharded over device meshes that do not fit together, so they "
                "cannot share a ball; constrain those of each mesh separately"
            )
        return speaks

    def sum(self, values: Array) -> Array:
        return self._reduce(values, "SUM")

    def max(self, values: Array) -> Array:
        return self._reduce(values, "MAX")

    def _reduce(self, values: Array, operation: str) -> Array:
        for group in self.groups:
            tensor = send(values.copy(), group.device)
            dist.all_reduce(tensor, getattr(dist.ReduceOp, operation), group.handle)
            values = tensor.cpu().numpy()
        return values

    def join(self, vectors: list[Array]) -> list[Array]:
        """Each of `vectors` followed by the other ranks' own, whatever their lengths."""
        for group in self.groups:
            lengths = _all_gather(np.array([len(vector) for vector in vectors]), group)
            joined = np.concatenate(vectors)
            padded = np.pad(joined, (0, max(lengths.sum(1).max(), 1) - len(joined)))
            each_rank = zip(_all_gather(padded, group), lengths.cumsum(1), strict=True)
            parts = [np.split(values, ends)[:-1] for values, ends in each_rank]
            vectors = [np.concatenate(same) for same in zip(*parts, strict=True)]
        return vectors

    def nth(self, numbers: list[Array], positions: list[int], limit: int) -> list[int]:
        """The number at each position, were all ranks' distinct `numbers` below `limit` sorted."""
        if not self.groups or not numbers:
            return [np.sort(own)[at] for own, at in zip(numbers, positions, strict=True)]
        base = math.isqrt(limit) + 1
        found, left = np.zeros(len(numbers), np.int64), np.array(positions)
        for unit in (base, 1):  # Counting settles one of the number's two digits at a time.
            digits = [(own - start) // unit for own, start in zip(numbers, found, strict=True)]
            counts = [np.bincount(d[(d >= 0) & (d < base)], minlength=base) for d in digits]
            totals = self.sum(np.stack(counts)).cumsum(1)
            passed = totals <= left[:, None]
            found += passed.sum(1) * unit
            left -= (totals * passed).max(1)
        return found.tolist()


def _all_gather(values: Array, group: Group) -> Array:
    tensor = send(values, group.device)
    gathered = tensor.new_empty(len(group.members), len(values))
    dist.all_gather(list(gathered), tensor, group.handle)
    return gathered.cpu().numpy()
