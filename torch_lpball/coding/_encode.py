"""`sparse_code`: from the caller's arguments to the solvers and back."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_count
from ..functional import project
from . import _arguments as arguments
from ._arguments import Array
from ._descent import descend
from ._frame import Frame, lengths
from ._search import search_ball, search_noise
from ._support import cheapen, grow_until_fit, least_squares

_ENTRIES_CODED_AT_ONCE = 2**18


def sparse_code(
    signals: Array,
    dictionary: Tensor | np.ndarray,
    p: float,
    gamma: float | Tensor | np.ndarray | None = None,
    *,
    noise: float | Tensor | np.ndarray | None = None,
    start: Tensor | np.ndarray | None = None,
    refit: bool = False,
    search_steps: int = 200,
    tol: float = 1e-5,
    max_iter: int = 2000,
    init: str = "dual",
) -> Array:
    """Write each signal as a combination of a few atoms.

    With `gamma`, minimise `||signal - code @ dictionary||**2` subject to
    `sum(|code|**p) <= gamma`. With `noise`, seek the smallest such ball that holds a code with
    `||signal - code @ dictionary|| <= noise`. For `p < 1` both problems are NP-hard: a search picks
    the atoms, and a descent from there ends at a local minimum.

    Args:
        signals: Shape `(samples, features)`.
        dictionary: Shape `(atoms, features)`. Atoms may have any length.
        p: The ball's exponent. At 0, `gamma` counts nonzeros.
        gamma: The size of the ball: a number, or one for each signal.
        noise: In place of `gamma`, the 2-norm to allow each residual: a number, or one for each
            signal. It needs `p <= 1`, and is met to the precision of the signals' dtype.
        start: Codes to descend from, in place of the search.
        refit: Finish with least squares on each code's nonzero entries. That undoes the ball's
            shrinkage, so the codes fit better and may leave the ball.
        search_steps: The length of the search. Codes of a few atoms need far fewer steps than
            recovery near the limit of what the measurements allow.
        tol: A code has converged when a step moves it by less than this fraction of its length.
        max_iter: The most steps of descent.
        init: How each projection starts: `"dual"` or `"paper"`, as in `project`.

    Returns:
        Codes of shape `(samples, atoms)`, of the same kind, dtype and device as `signals`. They
        carry no gradient.

    Warns:
        RuntimeWarning: If a code has not converged, or no code at all fits within `noise`.

    Examples:
        >>> dictionary = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])
        >>> sparse_code(torch.tensor([[3.0, 4.0]]), dictionary, p=0.5, gamma=1.5)
        tensor([[0.0000, 0.0000, 2.2500]])
        >>> sparse_code(torch.tensor([[3.0, 4.0]]), dictionary, p=0.5, noise=0.5)
        tensor([[0.0000, 0.0000, 4.5000]])
    """
    arguments.check_matrix("signals", signals, "(samples, features)")
    arguments.check_dictionary("dictionary", dictionary, signals.shape[1])
    p = arguments.checked_number("p", p)
    bound = arguments.checked_bound(p, gamma, noise, len(signals))
    check_count("search_steps", search_steps, least=0)
    check_count("max_iter", max_iter, least=1)
    if init not in ("dual", "paper"):
        raise ValueError(f'init must be "dual" or "paper", got {init!r}: pass codes as start')
    if start is not None:
        arguments.check_start(start, (len(signals), len(dictionary)))

    like, atoms = arguments.as_tensor(signals[:0]), arguments.as_tensor(dictionary)
    frame = Frame.of(atoms.to(like.device, arguments.working_dtype(like, atoms)), p, init)
    effort = _Effort(search_steps, arguments.checked_number("tol", tol), max_iter)
    codes = like.new_zeros(len(signals), len(atoms))
    unconverged = unfitted = 0
    chunk = max(1, _ENTRIES_CODED_AT_ONCE // max(atoms.shape))
    with torch.autocast(like.device.type, enabled=False):
        for first in range(0, len(signals), chunk):
            rows = slice(first, first + chunk)
            batch, limit = arguments.as_tensor(signals[rows]), bound[rows].to(like.device).double()
            length = lengths(batch)
            units, factor = batch / length, frame.scale / length
            code = None if start is None else arguments.as_tensor(start[rows]).to(factor) * factor
            if noise is None:
                scaled_gamma = limit * (frame.unit / length[:, 0]).pow(p)
                code, converged = _best_in_ball(frame, units, scaled_gamma, code, effort)
            else:
                rounding = max(2 * torch.finfo(like.dtype).eps, 1e-12)
                code, converged, fits = _smallest_ball(
                    frame, units, limit / length[:, 0], rounding, code, effort
                )
                unfitted += int((~fits).sum())
            unconverged += int((~converged).sum())
            if refit:
                code = least_squares(units, frame.atoms.double(), code.double())
            codes[rows] = code / factor
            if noise is None and not refit:  # Rescaling and rounding can leave the ball by a hair.
                codes[rows] = project(codes[rows], p, limit)

    _warn(unconverged, f"did not converge in max_iter={max_iter} steps: raise max_iter or tol")
    _warn(unfitted, "lie further than noise from the span of the atoms: raise noise or add atoms")
    return codes if isinstance(signals, Tensor) else codes.numpy()


class _Effort(NamedTuple):
    search_steps: int
    tol: float
    max_iter: int


def _best_in_ball(
    frame: Frame, signals: Tensor, gamma: Tensor, start: Tensor | None, effort: _Effort
) -> tuple[Tensor, Tensor]:
    """Codes of unit signals, and which of them converged."""
    signals = signals.to(frame.atoms)
    if start is None:
        start = search_ball(frame, signals, gamma, effort.search_steps)
    return descend(
        frame, signals, start.to(signals), gamma, tol=effort.tol, max_iter=effort.max_iter
    )


def _smallest_ball(
    frame: Frame,
    signals: Tensor,
    noise: Tensor,
    rounding: float,
    start: Tensor | None,
    effort: _Effort,
) -> tuple[Tensor, Tensor, Tensor]:
    """Codes of unit signals, which of them converged, and which fit within `noise`."""
    codes = signals.new_zeros(len(signals), len(frame.atoms))
    converged, fits = torch.ones(2, len(signals), dtype=torch.bool, device=signals.device)
    loud = (signals.any(dim=1) & (noise < 1)).nonzero()[:, 0]
    # Leave room for rounding the codes, and spend no atoms on the signals' own rounding errors.
    signals, noise = signals[loud], (noise[loud] - rounding).clamp(min=rounding)
    if start is None:
        found = search_noise(frame, signals.to(frame.atoms), noise, effort.search_steps)
    else:
        found = start[loud]

    atoms = frame.atoms.double()
    codes[loud], fit = grow_until_fit(signals, atoms, found.double(), noise)
    fits[loud] = fit
    rows = loud[fit]
    codes[rows], converged[rows] = cheapen(
        signals[fit],
        atoms,
        codes[rows],
        noise[fit],
        p=frame.p,
        weight=1.0 if frame.weight is None else frame.weight.double(),
        tol=effort.tol,
        max_iter=effort.max_iter,
    )
    return codes, converged, fits


def _warn(count: int, trouble: str) -> None:
    if count:
        warnings.warn(
            f"sparse_code: {count} of the signals {trouble}", RuntimeWarning, stacklevel=3
        )
