"""The checks that every package uses. An error names the argument, its value and the cure."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .records import Problem

Operand = float | Tensor | np.ndarray

FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
COMPLEX = (torch.complex64, torch.complex128)
LARGEST_P = 1e6  # Beyond it, one rounding of an entry changes its cost by too much.


def from_numpy(array: np.ndarray, name: str) -> Tensor:
    """A tensor of any numeric array: read-only, reversed or of foreign byte order too."""
    if array.dtype.kind not in "biufc" or array.dtype == np.longdouble != np.float64:
        raise TypeError(f"{name} has dtype {array.dtype}; convert it with .astype('float64')")
    if np.ma.is_masked(array):
        raise TypeError(f"{name} has masked entries, which would count; use .filled(0)")
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E", "A"]))


def as_point(value: Any, name: str) -> Tensor:
    """The floating-point tensor, real or complex, that `value` is or holds."""
    if not isinstance(value, Tensor):
        if not isinstance(value, np.ndarray):
            kind = type(value).__name__
            raise TypeError(
                f"{name} must be a tensor or a NumPy array, got {kind}; use torch.tensor"
            )
        value = from_numpy(value, name)
    if value.dtype not in FLOATS and value.dtype not in COMPLEX:
        cure = ".cfloat()" if value.is_complex() else ".float()"
        raise TypeError(f"{name} must be floating point, got {value.dtype}; convert it with {cure}")
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got {value.layout}; pass .to_dense()")
    return value


def as_operand(value: Any, name: str) -> Tensor | float:
    """A real number or a real tensor."""
    if type(value) is float or (isinstance(value, Tensor) and not value.is_complex()):
        return value
    if isinstance(value, (int, numbers.Real)) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, np.ndarray) and value.dtype.kind != "c":
        return from_numpy(value, name)
    raise TypeError(f"{name} must be a real number, tensor or array, got {name}={value!r}")


def as_number(value: Any, name: str) -> float:
    """One real number, which a tensor or an array may hold."""
    if isinstance(value, (Tensor, np.ndarray)) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a single number, got {name}={value!r}")
    return float(value)


def check_broadcast(value: Tensor, shape: tuple[int, ...], name: str, target: str) -> None:
    sizes, ends = value.shape, range(-value.ndim, 0)
    if value.ndim > len(shape) or any(sizes[d] != 1 and sizes[d] != shape[d] for d in ends):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to {target}, "
            f"{tuple(shape)}"
        )


def extreme(values: Tensor | float, kind: str) -> float:
    """The "min" or the "max" of the values; NaN if there is one."""
    if isinstance(values, (float, int)):
        return values
    if values.numel() == 1:
        return values.item()
    if not (values.is_cpu and values.dtype in FLOATS[:2]):
        return getattr(values, kind)().item()
    # torch would wake its threads, which then spin on the cores that the kernels need.
    array = values.numpy(force=True)
    if not any(array.strides):
        return array.item(0)
    once = array[0] if array.strides[0] == 0 else array
    return float((np.minimum if kind == "min" else np.maximum).reduce(once, axis=None))


def check_not_negative(values: Tensor | float, name: str) -> None:
    if not (least := extreme(values, "min")) >= 0:
        raise ValueError(f"{name} must be at least 0, got {least}; {name}={least} has no meaning")


def check_gamma(gamma: Tensor | float) -> None:
    """Budgets are at least 0. An infinite one constrains nothing."""
    check_not_negative(gamma, "gamma")


def check_p(value: Any) -> float:
    """One exponent, for a ball that is given by its gamma."""
    p = value if type(value) is float else as_number(value, "p")
    check_not_negative(p, "p")
    if p == math.inf:
        raise ValueError("p is inf, where gamma means nothing; give max_norm instead")
    if p > LARGEST_P:
        raise ValueError(f"p must be at most {LARGEST_P:g} or else inf, got {p}")
    return p


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {name}={value!r}")
    return bool(value)


def check_init(init: Any) -> None:
    if not (
        init in ("dual", "paper")
        if isinstance(init, str)
        else isinstance(init, (Tensor, np.ndarray))
    ):
        raise ValueError(f"init must be 'dual', 'paper' or a tensor, got {init!r}")


def check_generator(generator: Any) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, got {generator!r}")


def check_irbp_options(tol: float, max_iter: int, generator: torch.Generator | None) -> None:
    check_generator(generator)
    check_count("max_iter", max_iter, 0)
    check_not_negative(as_number(tol, "tol"), "tol")


def check_entries(
    weight: Tensor | float | None, lower: Tensor | float | None, upper: Tensor | float | None
) -> None:
    if weight is not None:
        check_not_negative(weight, "weight")
        if extreme(weight, "max") == math.inf:
            raise ValueError("weight must be finite, got inf; to pin an entry, bound it by 0")
    cure = "the box must contain 0, so bound the change to a point rather than the point"
    if lower is not None and not (greatest := extreme(lower, "max")) <= 0:
        raise ValueError(f"lower must be at most 0, got {greatest}; {cure}")
    if upper is not None and not (least := extreme(upper, "min")) >= 0:
        raise ValueError(f"upper must be at least 0, got {least}; {cure}")


def check_rows(problem: Problem) -> tuple[float, float]:
    """Check the tensors of p and gamma, which a tracer hides until now. Returns the range of p."""
    if isinstance(problem.gamma, Tensor):  # A negative `max_norm` arrives as a negative gamma.
        check_not_negative(problem.gamma, "gamma" if problem.unit is None else "max_norm")
    if isinstance(problem.p, float):
        return problem.p, problem.p
    return check_p(extreme(problem.p, "min")), check_p(extreme(problem.p, "max"))
