"""A sort, a selection and a heap that allocate nothing, as Numba's own all do."""

import numpy as np

from ..floats import FRACTION_BITS, Array
from ..jit import kernel
from ..lanes import to_bits

SORT_LISTS = 3  # How many rows of integers `sort_descending` needs for work.
_FEW = 24  # So many are left to an insertion sort.


@kernel
def _distribute(words: Array, labels: Array, spare: Array, work: Array) -> int:
    """Sort into at most as many buckets as words. Returns how many; `work[0]` has their ends."""
    ends, spare_labels = work[0], work[1]
    least = most = words[0]
    for i in range(len(words)):
        least, most = min(least, words[i]), max(most, words[i])
    if least == most:
        return 0
    shift = max((to_bits((most - least) / len(words)) - to_bits(0.5)) >> FRACTION_BITS, 0)
    buckets, total = ((most - least) >> shift) + 1, 0
    for bucket in range(buckets):
        ends[bucket] = 0
    for i in range(len(words)):
        spare[i], spare_labels[i] = words[i], labels[i]
        ends[np.uint64((most - words[i]) >> shift)] += 1
    for bucket in range(buckets):
        ends[bucket], total = total, total + ends[bucket]
    for i in range(len(words)):
        slot = np.uint64((most - spare[i]) >> shift)
        target = ends[slot]
        words[target], labels[target], ends[slot] = spare[i], spare_labels[i], target + 1
    return buckets


@kernel
def sort_descending(keys: Array, labels: Array, spare: Array, work: Array) -> None:
    """Sort keys that are not negative, and their labels with them. Equal keys keep their order."""
    words, ends, crowds, waiting = keys.view(np.int64), work[0], work[2], 2 * (len(keys) > _FEW)
    crowds[0], crowds[1] = 0, len(keys)
    while waiting:
        waiting -= 2
        first, stop = np.int64(crowds[waiting]), np.int64(crowds[waiting + 1])
        buckets = _distribute(words[first:stop], labels[first:stop], spare.view(np.int64), work)
        start = first
        for end in ends[:buckets]:
            if first + end - start > _FEW:
                crowds[waiting], crowds[waiting + 1], waiting = start, first + end, waiting + 2
            start = first + end
    for i in range(1, len(keys)):
        key, label, hole = keys[i], labels[i], i
        while hole > 0 and keys[hole - 1] < key:
            keys[hole], labels[hole], hole = keys[hole - 1], labels[hole - 1], hole - 1
        keys[hole], labels[hole] = key, label


@kernel
def ranked(values: Array, rank: int) -> float:
    """The value that `rank` others precede in descending order. It overwrites `values`."""
    count, turn = len(values), 0
    while True:
        # Values often come nearly in order; scattered pivots then guard against the worst case.
        pivot = values[rank if turn < 2 else turn * 2654435761 % count]
        above = tied = kept = 0
        for i in range(count):
            above += values[i] > pivot
            tied += not values[i] < pivot
        if above <= rank < tied:
            return pivot
        sign = 1.0 if rank < above else -1.0
        for i in range(count):
            value = values[kept] = values[i]
            kept += sign * value > sign * pivot
        count, rank, turn = kept, rank if rank < above else rank - tied, turn + 1


@kernel
def push(heap: Array, count: int, label: int, priorities: Array) -> None:
    """Add to a heap of `count` labels, whose first has the highest priority."""
    while count > 0 and priorities[heap[(count - 1) // 2]] < priorities[label]:
        heap[count], count = heap[(count - 1) // 2], (count - 1) // 2
    heap[count] = label


@kernel
def pop(heap: Array, count: int, priorities: Array) -> int:
    """Remove the first of a heap of `count` labels, and return it."""
    first, moved, hole = heap[0], heap[count - 1], 0
    while 2 * hole + 2 < count:
        left = 2 * hole + 1
        child = left + (priorities[heap[left + 1]] > priorities[heap[left]])
        if priorities[heap[child]] <= priorities[moved]:
            break
        heap[hole], hole = heap[child], child
    heap[hole] = moved
    return first
