"""The processes that `torchrun` started, or this one alone."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """Rank 0 leads: it alone writes, so the ranks need no shared folder for results."""

    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in rank order, on the leader. The others get an empty list."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size if self.leads else []
        dist.gather_object(value, values if self.leads else None)
        return values

    def ask_leader(self, question: Callable[[], T]) -> T:
        """Call `question` on the leader. Every rank gets its answer, or its refusal."""
        if self.size == 1:
            return question()
        reply: list[Any] = [None]
        if self.leads:
            try:
                reply[0] = question()
            except (ValueError, OSError) as error:
                reply[0] = error
        dist.broadcast_object_list(reply)
        if isinstance(reply[0], Exception):
            raise reply[0]
        return reply[0]


@contextmanager
def joined() -> Iterator[Ranks]:
    """Join the other processes, if there are any."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks()
        return
    # Only records and PNGs travel, so gloo serves any device. A rank waits for the slowest
    # batch, which can outlast the default half hour.
    dist.init_process_group("gloo", timeout=timedelta(days=1))
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
