"""Checks of the arguments that the coding functions share, beyond those of the core."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_number, as_point, check_count, check_not_negative, from_numpy
from ..core.devices import to_host, widest_float
from ._solver import Effort

Array = TypeVar("Array", Tensor, np.ndarray)
Bound = float | Tensor | np.ndarray | None

_ENTRIES_SCANNED_AT_ONCE = 2**18


def on_host(values: Tensor | np.ndarray, name: str) -> Tensor:
    """A detached tensor on the host, which may share the caller's memory."""
    return to_host(as_point(values, name).detach()).resolve_conj().resolve_neg()


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The widest of the tensors' dtypes, and at least float32."""
    dtype = torch.float32
    for tensor in tensors:
        dtype = torch.promote_types(dtype, tensor.dtype)
    return dtype


def empty_on(device: torch.device, dtype: torch.dtype) -> Tensor:
    """A tensor of `dtype`, or of the nearest to it that the device has."""
    if widest_float(device) == torch.float32:
        dtype = torch.complex64 if dtype.is_complex else torch.float32
    return torch.empty(0, dtype=dtype, device=device)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend the caller's autocast, on the host and on `device`."""
    with contextlib.ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def check_form(name: str, matrix: Any, layout: str) -> None:
    """Require floats, real or complex, in two dimensions."""
    if not isinstance(matrix, Tensor | np.ndarray):
        raise TypeError(f"{name} must be a tensor or a NumPy array, got {type(matrix).__name__}")
    if isinstance(matrix, Tensor):
        is_float = matrix.is_floating_point() or matrix.is_complex()
    else:
        is_float = matrix.dtype.kind in "fc"
    if not is_float:
        raise TypeError(
            f"{name} must hold real floats or complex numbers, got {matrix.dtype}: "
            "convert it to float32"
        )
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape {layout}, got {tuple(matrix.shape)}: "
            "reshape it to one vector a row"
        )


def blocks(matrix: Tensor | np.ndarray) -> list[slice]:
    """Runs of rows to check in turn, so that memory does not grow with the rows."""
    rows = max(1, _ENTRIES_SCANNED_AT_ONCE // matrix.shape[1])
    return [slice(first, first + rows) for first in range(0, len(matrix), rows)]


def check_finite(name: str, rows: Tensor, first: int = 0, cure: str = "fill in the values") -> None:
    """Require finite rows; `first` is the number of the first."""
    if rows.sum().isfinite():  # One pass, and only an overflow makes it doubt in vain.
        return
    if not (finite := to_host(rows.isfinite().all(dim=1))).all():
        row = first + int((~finite).nonzero()[0])
        raise ValueError(f"{name} has NaN or infinity in row {row}: drop the row or {cure}")


def check_matrix(name: str, matrix: Any, layout: str) -> None:
    """Require finite floats in two dimensions."""
    check_form(name, matrix, layout)
    for rows in blocks(matrix):
        check_finite(name, as_point(matrix[rows], name).detach(), rows.start)


def check_dictionary(name: str, dictionary: Any, features: int) -> None:
    """Require at least one atom, with as many features as the signals."""
    check_matrix(name, dictionary, "(atoms, features)")
    shape = tuple(dictionary.shape)
    if shape[1] != features:
        cure = (
            f"it looks transposed, so pass {name}.T" if shape[0] == features else "one row an atom"
        )
        raise ValueError(
            f"{name} must have shape (atoms, {features}) for signals of {features} features, "
            f"got {shape}: {cure}"
        )
    if shape[0] == 0:
        raise ValueError(f"{name} must have at least one atom, got shape {shape}")


def check_start(start: Any, shape: tuple[int, int]) -> None:
    """Require a warm start with the shape of the result."""
    check_matrix("start", start, str(shape))
    if start.shape != shape:
        cure = "it looks transposed" if start.shape == shape[::-1] else "pass an earlier result"
        raise ValueError(f"start must have shape {shape}, got {tuple(start.shape)}: {cure}")


def check_field(dtype: torch.dtype, positive: bool, start: Tensor | np.ndarray | None) -> None:
    """Require that positive codes are real, and that so is the start of a real result."""
    if positive and dtype.is_complex:
        raise ValueError(
            f"positive=True needs real codes, and these are {dtype}: to fit complex data with "
            "them, put the real and imaginary parts side by side as features"
        )
    if start is not None and not dtype.is_complex and as_point(start[:0], "start").is_complex():
        raise TypeError(f"start must be real, as the result is, got {start.dtype}: pass start.real")


def checked_effort(search_steps: Any, tol: Any, max_iter: Any) -> Effort:
    check_not_negative(tol := as_number(tol, "tol"), "tol")
    return Effort(
        search_steps=check_count("search_steps", search_steps, least=0),
        tol=tol,
        max_iter=check_count("max_iter", max_iter, least=1),
    )


def checked_bound(p: float, gamma: Any, noise: Any, samples: int) -> Tensor:
    """Whichever of `gamma` and `noise` is given, as a view on the host with one value a signal."""
    if (gamma is None) == (noise is None):
        raise ValueError(
            "give either gamma (the size of the ball) or noise (the residual to allow), "
            f"got {'neither' if gamma is None else 'both'}"
        )
    if noise is not None and p > 1:
        raise ValueError(f"noise needs p <= 1, where codes are sparse, got p={p}: give gamma")
    name, value = ("gamma", gamma) if noise is None else ("noise", noise)
    if isinstance(value, Tensor) and not value.is_complex():
        bound = to_host(value.detach())
    elif not isinstance(value, Tensor) and np.asarray(value).dtype.kind in "fiu":
        bound = from_numpy(np.asanyarray(value, np.float64), name)
    else:
        raise TypeError(f"{name} must be a number or one number a signal, got {value!r}")
    if bound.shape not in [(), (1,), (samples,)]:
        raise ValueError(
            f"{name} must be a number or have shape ({samples},), one value a signal, "
            f"got shape {tuple(bound.shape)}"
        )
    if bound.numel():
        check_not_negative(bound, name)
    return bound.expand(samples)
