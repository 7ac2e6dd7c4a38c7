"""Exceptions from other people's code, sorted into the user's mistakes and a lack of memory."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# On the CPU and on MPS, torch raises a plain RuntimeError.
_ALLOCATOR_MESSAGES = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed, on any device."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(
        words in str(error) for words in _ALLOCATOR_MESSAGES
    )


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn whatever a user's code or file raises into a message about `culprit`."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise ValueError(f"{culprit}: {type(error).__name__}: {error}") from error
