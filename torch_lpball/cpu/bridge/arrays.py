"""From a `Problem` to the arrays that kernels read, and from theirs to a `Solution`."""

import functools

import numpy as np
import torch
from torch import Tensor

from ...core.records import Problem, Solution
from ...solvers.rounding import round_towards_zero
from ..floats import Array
from ..row import Sets


def rows_array(values: Tensor | float | None, dtype: type) -> Array:
    """A contiguous array of rows, where a number, or a row repeated by `expand`, appears once."""
    if values is None:
        return _absent(dtype)
    if not isinstance(values, Tensor):
        return np.array([values], dtype)
    array = (values.float() if values.itemsize < 4 else values).numpy(force=True)
    return np.ascontiguousarray(array[:1] if array.strides[0] == 0 else array, dtype)


@functools.cache
def _absent(dtype: type) -> Array:
    return np.empty((1, 0), dtype)


def problem_arrays(problem: Problem) -> tuple[Array, Sets]:
    """`y` and what constrains it. Half precision is widened to float32."""
    y = problem.y.float() if problem.y.itemsize < 4 else problem.y
    array = np.ascontiguousarray(y.numpy(force=True))
    gamma, weight = rows_array(problem.gamma, np.float64), rows_array(problem.weight, np.float64)
    real = array.dtype.type
    return array, (gamma, weight, rows_array(problem.lower, real), rows_array(problem.upper, real))


def to_solution(
    problem: Problem, *, x: Array, multiplier: Array, gap: Array, converged: Array
) -> Solution:
    """What a kernel found, with `x` rounded to the dtype of `y`."""
    return Solution(
        x=round_towards_zero(torch.from_numpy(x), problem.y.dtype),
        multiplier=torch.from_numpy(multiplier),
        iterations=torch.from_numpy(np.zeros(len(x), np.int64)),
        converged=torch.from_numpy(converged),
        gap=torch.from_numpy(gap),
    )
