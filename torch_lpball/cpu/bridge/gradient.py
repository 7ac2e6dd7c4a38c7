"""The backward pass of single entries, in `y` alone."""

import numpy as np
import torch
from torch import Tensor

from ...core.records import Problem
from ..gradient import pull_back_rows
from ..threads import Spans, share_out
from .arrays import problem_arrays, rows_array


def pull_back(problem: Problem, x: Tensor, grad_x: Tensor) -> tuple[Tensor, Tensor] | None:
    """The gradient, and the numbers of the rows that are still to be written into it."""
    if x.shape[1] >= 2**32:  # Places have 32 bits.
        return None
    y, sets = problem_arrays(problem)
    p, grad = rows_array(problem.p, np.float64), rows_array(grad_x, y.dtype.type)
    results = np.ascontiguousarray(x.numpy(force=True))
    out, done = np.empty_like(y), np.empty(len(y), bool)

    def work(spans: Spans) -> None:
        space = np.empty(y.shape[1], np.uint32), np.empty(y.shape[1])
        for span in spans:
            pull_back_rows(y, p, sets, results, grad, space, out, done, *span)

    share_out(work, len(y), y.size)
    return torch.from_numpy(out), torch.from_numpy(np.flatnonzero(~done))
