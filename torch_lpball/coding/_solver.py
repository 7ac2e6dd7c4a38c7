"""The solver behind `sparse_code` and `recover`: search for the atoms, then descend."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import moved, to_host
from ..core.pursuit import NEGLIGIBLE
from ..core.warn import warn
from . import _gradual as gradual
from . import _support as exact
from ._descent import InBall, descend
from ._frame import Frame
from ._linear import Matrix
from ._rows import beside, norm, places, take
from ._search import search_ball, search_noise

GRADUAL_ROUNDING = 8  # In units of the last place: what gradient steps leave of a residual.
_STAGE = 0.1  # The share of the residual that each stage of a gradual descent leaves.


class Effort(NamedTuple):
    search_steps: int
    tol: float
    max_iter: int


class Found(NamedTuple):
    """Codes, and on the host one of each of the others for each."""

    codes: Tensor
    objective: Tensor  # The residual in a ball, or the cost within the noise: inf if out of reach.
    converged: Tensor


@dataclass(frozen=True)
class Task:
    """Signals of unit length to be coded.

    Attributes:
        frame: For the search and for the descent in a ball, on the caller's device.
        precise: The same for meeting `noise`, in the highest precision that is to be had.
        signals: Beside `precise`. The codes come back there too.
        bound: Each signal's noise or gamma, in float64 on the host.
        by_noise: Which of the two that is.
        effort: How hard to try.
    """

    frame: Frame
    precise: Frame
    signals: Tensor
    bound: Tensor
    by_noise: bool
    effort: Effort

    def solve(self, start: Tensor, searched: Tensor) -> Found:
        """Descend from `start`, and for the `searched` rows from the search too; keep the better.

        A start of zeros is passed over where there is a search.
        """
        codes, objective = torch.zeros_like(start), torch.full_like(self.bound, torch.nan)
        converged = torch.zeros_like(searched)
        for from_search, flags in enumerate([~searched | to_host(start.any(dim=1)), searched]):
            if not len(rows := places(flags)):
                continue
            task = self._select(rows)
            found = task._finish(task._search() if from_search else take(start, rows))
            wins = places(~(found.objective >= objective[rows]))
            rows = rows[wins]
            codes[rows.to(codes.device)] = take(found.codes, wins)
            objective[rows], converged[rows] = found.objective[wins], found.converged[wins]
        return Found(codes=codes, objective=objective, converged=converged)

    def refit(self, codes: Tensor) -> Tensor:
        """Least squares on the nonzero entries of the codes."""
        if isinstance(self.precise.linear, Matrix):
            return exact.least_squares(self.precise, self.signals, codes)
        return gradual.least_squares(self.precise, self.signals, codes, self.effort.max_iter)

    def _select(self, rows: Tensor) -> "Task":
        if len(rows) == len(self.bound):
            return self
        return replace(
            self,
            frame=self.frame.select(rows),
            precise=self.precise.select(rows),
            signals=take(self.signals, rows),
            bound=self.bound[rows],
        )

    def _search(self) -> Tensor:
        signals, steps = _for(self.frame, self.signals), self.effort.search_steps
        if self.by_noise:
            return search_noise(self.frame, signals, beside(self.bound[:, None], signals), steps)
        return search_ball(self.frame, signals, self.bound, steps)

    def _finish(self, codes: Tensor) -> Found:
        if self.by_noise:
            return self._cheapest(self.precise.allowed(_for(self.precise, codes)))
        frame, rule = self.frame, InBall(self.frame, self.bound, self.effort.tol)
        signals, codes = _for(frame, self.signals), frame.project(_for(frame, codes), self.bound)
        codes, converged = descend(frame.linear, signals, codes, rule, self.effort.max_iter)
        codes = _for(self.precise, codes)
        return Found(codes=codes, objective=self._misfit(codes), converged=converged)

    def _cheapest(self, codes: Tensor) -> Found:
        """A local minimum of the cost among the codes that fit."""
        if isinstance(self.precise.linear, Matrix) and not codes.is_complex():
            return self._within(codes, self.bound)
        # Gradient steps move about as far as the noise allows, so a small noise is met in stages.
        codes, objective = codes.clone(), torch.empty_like(self.bound)
        converged = torch.ones_like(self.bound, dtype=torch.bool)
        noise, rows = self._misfit(codes), places(converged)
        while len(rows):
            task = self._select(rows)
            noise = torch.maximum(noise * (noise > self.effort.tol), task.bound)
            found = task._within(take(codes, rows), noise)
            codes[rows.to(codes.device)] = found.codes
            objective[rows], converged[rows] = found.objective, found.converged
            unfinished = (noise > task.bound) & found.objective.isfinite()
            rows, noise = rows[unfinished], _STAGE * noise[unfinished]
        return Found(codes=codes, objective=objective, converged=converged)

    def _within(self, codes: Tensor, noise: Tensor) -> Found:
        """Make the codes fit within `noise`, and lower the cost of those that then do."""
        frame, signals, (_, tol, max_iter) = self.precise, self.signals, self.effort
        column = beside(noise[:, None], signals)
        if isinstance(frame.linear, Matrix):
            codes = exact.grow_until_fit(frame, signals, codes, column)
            converged = torch.ones_like(noise, dtype=torch.bool)
            cheapen = gradual.cheapen if codes.is_complex() else exact.cheapen
        else:
            codes, converged = gradual.grow_until_fit(frame, signals, codes, column, max_iter)
            cheapen = gradual.cheapen
        rounding = max(NEGLIGIBLE, GRADUAL_ROUNDING * torch.finfo(codes.dtype).eps)
        fits = self._misfit(codes) <= noise + rounding
        if len(rows := places(fits)):
            fitting = (take(values, rows) for values in (signals, codes, column))
            codes[rows.to(codes.device)], converged[rows] = cheapen(
                frame.select(rows), *fitting, tol=tol, max_iter=max_iter
            )
        cost = to_host(frame.cost(codes.abs())).double()
        return Found(codes=codes, objective=cost.where(fits, torch.inf), converged=converged)

    def _misfit(self, codes: Tensor) -> Tensor:
        return to_host(norm(self.signals - self.precise.linear.forward(codes)))[:, 0].double()


def unit_noise(noise: Tensor, lengths: Tensor, rounding: float) -> Tensor:
    """The noise of unit signals, with room for rounding, and no less than their own errors."""
    rounding = max(rounding, NEGLIGIBLE)
    return (noise / lengths - rounding).clamp(min=rounding)


def warn_of_trouble(caller: str, unconverged: int, unfitted: int, max_iter: int) -> None:
    for count, trouble in [
        (unconverged, f"did not converge in max_iter={max_iter} steps: raise max_iter or tol"),
        (unfitted, "lie further than noise from the span of the atoms: raise noise or add atoms"),
    ]:
        if count:
            warn(f"{caller}: {count} of the signals {trouble}")


def _for(frame: Frame, values: Tensor) -> Tensor:
    """Codes or signals on the frame's device, and in its precision."""
    like = frame.linear.like
    real = like.dtype.to_real()
    return moved(values, like.device, real.to_complex() if values.is_complex() else real)
