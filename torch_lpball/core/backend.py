"""The choice between the Numba kernels and plain torch."""

import contextlib
import contextvars
import functools
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, Literal

from .warn import warn

_chosen = contextvars.ContextVar("torch_lpball_backend", default="auto")
_failed: set[str] = set()  # The functions of the bridge that have failed in this process.


@contextlib.contextmanager
def backend(name: Literal["auto", "torch"]) -> Iterator[None]:
    """Choose how projections are computed inside a `with` block, in this thread.

    Args:
        name: `"auto"` uses the Numba kernels. `"torch"` uses plain torch, which is slower and
            compiles nothing.

    Examples:
        >>> import torch, torch_lpball
        >>> with torch_lpball.backend("torch"):
        ...     torch_lpball.project(torch.tensor([1.0, 1.0]), p=0.5, gamma=1.0)
        tensor([1., 0.])
    """
    if name not in ("auto", "torch"):
        raise ValueError(f"the backend's name must be 'auto' or 'torch', got {name!r}")
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def has_kernels() -> bool:
    """Whether the kernels are wanted, and Numba is there to compile them."""
    return _chosen.get() == "auto" and _numba_works()


def on_kernels(name: str, *arguments: Any) -> Any:
    """Call `name`, as "module.function" in `cpu.bridge`. None means: use plain torch instead.

    A kernel that cannot be imported or compiled costs speed and one warning, not the result.
    """
    if not has_kernels() or name in _failed:
        return None
    try:
        return _bridge_function(name)(*arguments)
    except MemoryError:
        raise
    except Exception as error:  # Numba and LLVM fail in many ways.
        _failed.add(name)
        _warn_of_fallback(f"The kernel {name} failed", error)
        return None


@functools.cache
def _bridge_function(name: str) -> Callable[..., Any]:
    return pkgutil.resolve_name("torch_lpball.cpu.bridge." + name.replace(".", ":"))


@functools.cache
def _numba_works() -> bool:
    try:
        import numba
    except Exception as error:  # As when it does not fit NumPy.
        _warn_of_fallback("Numba cannot be imported", error)
        return False
    return not numba.config.DISABLE_JIT  # Whoever set this wants no compiled code.


def _warn_of_fallback(what: str, error: Exception) -> None:
    warn(f"{what} ({type(error).__name__}: {error}), so the slower torch back end is used")
