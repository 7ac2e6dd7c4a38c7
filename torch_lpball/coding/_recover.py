"""`recover`: sparse coding for a linear operator that is given as a function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_point, check_flag, check_p
from ..core.devices import like_input, moved
from ..functional import project
from . import _arguments as arguments
from ._arguments import Array, Bound
from ._frame import Frame
from ._operator import Function, Operator
from ._rows import beside, divisor, lengths, places, take
from ._signals import split_masked
from ._solver import GRADUAL_ROUNDING, Task, unit_noise, warn_of_trouble


def recover(
    measurements: Array,
    operator: Function,
    p: float,
    gamma: Bound = None,
    *,
    noise: Bound = None,
    start: Tensor | np.ndarray | None = None,
    adjoint: Function | None = None,
    positive: bool = False,
    refit: bool = False,
    search_steps: int = 200,
    tol: float = 1e-5,
    max_iter: int = 2000,
) -> Array:
    """Find sparse unknowns from linear measurements of them, without forming a matrix.

    With `gamma`, minimise `||measurements - operator(x)||**2` subject to `sum(|x|**p) <= gamma`.
    With `noise`, seek the smallest such ball that holds an `x` whose residual is at most `noise`.
    Each unknown of the batch has its own ball. For `p < 1` the result is a local minimum.

    Args:
        measurements: Shape `(batch, ...)`, real or complex. The hidden values of a NumPy masked
            array count as not measured.
        operator: A linear function from a tensor of unknowns, of shape `(batch, ...)`, to their
            measurements. It always gets the whole batch, and may treat each row in its own way.
        p: The ball's exponent. At 0, `gamma` counts nonzeros.
        gamma: The size of the ball: a number, or one for each unknown.
        noise: In place of `gamma`, the 2-norm to allow each residual: a number, or one for each
            unknown. It needs `p <= 1`, and is met to the precision of the unknowns' dtype.
        start: Gives the shape, dtype and device of the unknowns, so also whether they are real or
            complex. It is needed unless `adjoint` is given. Zeros will do. From anything else a
            descent starts too, and the better result is kept.
        adjoint: The adjoint of `operator`. By default, autograd supplies it.
        positive: Allow no negative entry in the unknowns.
        refit: Finish with least squares on the nonzero entries, which may leave the ball.
        search_steps: The length of the search for the support. At 0, only `start` is used.
        tol: An unknown has converged when a step moves it by less than this fraction of its length.
        max_iter: The most steps of each descent.

    Returns:
        The unknowns, as a tensor, or as an array if `measurements` is one. They carry no gradient.

    Raises:
        ValueError: If `operator` is not linear or mixes the batch, or if `adjoint` is wrong.

    Warns:
        RuntimeWarning: If an unknown has not converged, or none at all fits within `noise`.

    Examples:
        >>> spikes = torch.tensor([[0.0, 0.0, 2.0, 0.0, 0.0, 0.0, 0.0, -1.0, 0.0, 0.0, 0.0]])
        >>> low_pass = lambda x: torch.fft.rfft(x)[:, :4]
        >>> x = recover(low_pass(spikes), low_pass, p=0.5, noise=1e-4, start=torch.zeros(1, 11))
        >>> x.nonzero()[:, 1], x[x != 0].round(decimals=2)
        (tensor([2, 7]), tensor([ 2., -1.]))
    """
    measured, observed = _checked_measurements(measurements)
    p, positive = check_p(p), check_flag("positive", positive)
    bound = arguments.checked_bound(p, gamma, noise, len(measured)).double()
    effort = arguments.checked_effort(search_steps, tol, max_iter)
    if not callable(operator) or not (adjoint is None or callable(adjoint)):
        name, value = ("adjoint", adjoint) if callable(operator) else ("operator", operator)
        raise TypeError(
            f"{name} must be a function of a batch, got {type(value).__name__}: "
            "for a matrix, use sparse_code"
        )

    with torch.no_grad(), arguments.full_precision(measured.device):
        unknowns = _checked_start(start, adjoint, measured, positive)
        if not unknowns.numel():
            return like_input(unknowns.clone(), measurements)
        observed = None if observed is None else observed.to(unknowns.device)
        linear = Operator(operator, adjoint, unknowns, measured.shape, observed)
        if measured.is_complex() and not linear.sample.is_complex():
            raise TypeError(
                f"measurements are complex, but operator gives {linear.sample.dtype} for unknowns "
                f"of {unknowns.dtype}: if those are complex, pass a complex start"
            )
        signals = moved(measured.flatten(1), unknowns.device, linear.sample.dtype)
        length, codes = lengths(signals), torch.zeros_like(unknowns).flatten(1)
        factor = divisor(length) / linear.scale  # From the solver's codes to the unknowns.
        if noise is None:
            rows, unit_bound = places(length > 0), bound / factor[:, 0] ** p
        else:
            rounding = 2 * GRADUAL_ROUNDING * torch.finfo(codes.dtype).eps
            rows, unit_bound = (
                places(length[:, 0] > bound),
                unit_noise(bound, length[:, 0], rounding),
            )
        frame, factor = Frame(linear.select(rows), p, positive), beside(factor, codes)
        signals = take(signals / beside(divisor(length), signals), rows)
        task = Task(frame, frame, signals, unit_bound[rows], noise is not None, effort)
        searched = torch.full_like(rows, effort.search_steps > 0, dtype=torch.bool)
        found = task.solve(take(unknowns.flatten(1) / factor, rows), searched)
        codes[rows.to(codes.device)] = task.refit(found.codes) if refit else found.codes
        linear.check_at(codes, factor)
        codes = codes * factor
        if noise is None and not refit:  # Rescaling and rounding can leave the ball by a hair.
            codes = project(codes, p, bound)
    unfitted = found.objective.isinf() & found.converged
    warn_of_trouble("recover", int((~found.converged).sum()), int(unfitted.sum()), effort.max_iter)
    result = codes.reshape(unknowns.shape)
    return result if isinstance(measurements, Tensor) else result.numpy(force=True)


def _checked_measurements(measurements: Any) -> tuple[Tensor, Tensor | None]:
    """The measurements with zeros for hidden ones, and as rows, which are not hidden."""
    values, hidden = split_masked(measurements)
    measured = as_point(values, "measurements").detach()
    if measured.ndim < 2 or 0 in measured.shape[1:]:
        raise ValueError(
            f"measurements must have shape (batch, ...), got {tuple(measured.shape)}: "
            "for a single unknown, pass measurements[None]"
        )
    observed = None if hidden is None else torch.from_numpy(np.ascontiguousarray(~hidden))
    measured = measured if observed is None else measured.where(observed, 0)
    arguments.check_finite("measurements", measured.flatten(1))
    return measured, None if observed is None else observed.flatten(1)


def _checked_start(
    start: Any, adjoint: Function | None, measured: Tensor, positive: bool
) -> Tensor:
    """The unknowns to start from."""
    if start is not None:
        name, unknowns = "start", as_point(start, "start").detach()
    elif adjoint is not None:
        name = "the result of adjoint"
        back = as_point(adjoint(measured.clone()), name)
        unknowns = torch.zeros_like(back.real if positive else back)
    else:
        raise ValueError(
            "the shape of the unknowns cannot be told from operator alone: give adjoint, or "
            "start=torch.zeros(batch, ...) with the shape and dtype that operator takes"
        )
    if unknowns.ndim < 2 or len(unknowns) != len(measured):
        raise ValueError(
            f"{name} must have shape ({len(measured)}, ...), one unknown for each row of the "
            f"measurements, got {tuple(unknowns.shape)}"
        )
    if unknowns.dtype != arguments.working_dtype(unknowns):
        raise TypeError(f"{name} is {unknowns.dtype}, too coarse to descend in: use float32")
    arguments.check_field(unknowns.dtype, positive, None)
    arguments.check_finite(name, unknowns.flatten(1))
    return unknowns
