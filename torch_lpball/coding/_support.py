"""Exact steps on the nonzero entries of codes: least squares, and the cheapest code that fits.

They need a matrix. Signals are of unit length and everything is in double precision on the host,
as a residual may have to be a millionth of its signal.
"""

from typing import cast

import torch
from torch import Tensor

from ..core.pursuit import NEGLIGIBLE
from ._frame import Frame
from ._linear import Matrix
from ._rows import inner, norm, places


def least_squares(frame: Frame, signals: Tensor, codes: Tensor) -> Tensor:
    """The best fit that uses only the codes' nonzero entries; among equals, the nearest one.

    A positive code sheds the entries that reach zero on the way, as in Lawson and Hanson's method.
    """
    codes, rows = codes.clone(), places(codes.any(dim=1))
    while len(rows):
        code, matrix = codes[rows], cast(Matrix, frame.linear.select(rows))
        correlation = matrix.adjoint(signals[rows] - matrix.forward(code))
        move = matrix.solve_on_support(code != 0, correlation[..., None])[..., 0]
        if not frame.positive:
            return codes.index_add_(0, rows, move)
        codes[rows], arrived = _advance(code, move)
        rows = rows[~arrived[:, 0]]
    return codes


def grow_until_fit(frame: Frame, signals: Tensor, codes: Tensor, noise: Tensor) -> Tensor:
    """Least squares, with atoms added greedily until the residual is within `noise`.

    Rows that do not get there are as near as the atoms allow.
    """
    codes = least_squares(frame, signals, codes)
    rows = torch.arange(len(codes), device="cpu")
    for _ in range(3 * min(codes.shape[1], signals.shape[1])):  # Positive codes shed some.
        linear = frame.linear.select(rows)
        residual = signals[rows] - linear.forward(codes[rows])
        matches = frame.allowed(linear.adjoint(residual)).abs()
        match, entering = matches.masked_fill(codes[rows] != 0, 0).max(dim=1)
        short = (norm(residual) > noise[rows])[:, 0] & (match > NEGLIGIBLE)
        rows, entering = rows[short], entering[short]
        if not len(rows):
            break
        codes[rows, entering] = NEGLIGIBLE
        codes[rows] = least_squares(frame.select(rows), signals[rows], codes[rows])
    return codes


def cheapen(
    frame: Frame, signals: Tensor, codes: Tensor, noise: Tensor, *, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Lower the cost of real codes that fit within `noise`, and keep them fitting.

    The cost is concave, so it lies below its tangent. Each step heads for the fitting code with
    the lowest tangent, which has a closed form, and stops short if an entry reaches zero.
    Also returns which rows converged.
    """
    codes, weight = codes.clone(), 1.0 if frame.weight is None else frame.weight
    moving = codes.any(dim=1)
    for _ in range(max_iter):
        rows = places(moving)
        if not len(rows):
            break
        code, signal, matrix = codes[rows], signals[rows], cast(Matrix, frame.linear.select(rows))
        support = code != 0
        slope = (weight * code.abs().masked_fill(~support, 1).pow(frame.p) / code).where(support, 0)
        correlation = matrix.adjoint(signal - matrix.forward(code))
        solved = matrix.solve_on_support(support, torch.stack([correlation, slope], dim=2))
        fit, uphill = code + solved[..., 0], solved[..., 1]
        slack = (noise[rows].square() - norm(signal - matrix.forward(fit)).square()).clamp(min=0)
        multiplier = (slack / inner(slope, uphill)).sqrt()
        move = fit - multiplier * uphill - code

        code, arrived = _advance(code, move)
        settled = arrived & (norm(move) <= tol * norm(code))
        if frame.p == 1:  # Only here is the slope at zero finite, so an atom can pay its way in.
            pull = frame.allowed(matrix.adjoint(signal - matrix.forward(code)) / weight)
            strongest, entering = pull.masked_fill(support, 0).abs().max(dim=1, keepdim=True)
            enters = arrived & (strongest > (1 + tol) * multiplier + NEGLIGIBLE)
            code.scatter_add_(1, entering, NEGLIGIBLE * enters * pull.gather(1, entering).sign())
            settled &= ~enters
        codes[rows] = code
        moving[rows] = ~settled[:, 0] & code.any(dim=1)
    return codes, ~moving


def _advance(codes: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
    """Make the move, or as much of it as takes an entry to zero; and whether it was the whole."""
    reach = (-codes / move).where(codes * move < 0, torch.inf)
    share = reach.amin(dim=1, keepdim=True).clamp(max=1)
    return (codes + share * move).masked_fill(reach <= share, 0), share == 1
