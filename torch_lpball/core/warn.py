"""Warnings that point at the user's own line, however deep they are raised."""

import inspect
import warnings

_BETWEEN = ("torch_lpball", "torch", "numba", "contextlib", "functools")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
