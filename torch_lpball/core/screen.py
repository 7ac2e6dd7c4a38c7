"""The screen: it turns a problem on another device into a small one on the host.

Entries are ranked where they are, and the leading ones of each row cross in one transfer. If the
host drops enough of them, none that stayed behind could have entered. Otherwise that row sends
more. A group is ranked, and travels, as one entry.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..solvers.limits import HORIZON
from .checks import check_entries
from .devices import fetch
from .ranking import ROUNDING, Ranking, leading_places
from .records import REPORTS, ROW_FIELDS, Problem, Solution, solved
from .verdicts import Leading, inside_and_broken

SMALL_INPUT = 4096  # Entries. Sending them all is cheaper than ranking them.
_WIDENING = 2.5  # Times the extrapolated need, since later entries spend less than the first.


class Screen:
    """Call `leading_entries` and `accept` in turns, until `solution` is complete."""

    def __init__(self, problem: Problem, p_range: tuple[float, float]) -> None:
        rows, n = problem.y.shape
        self.solution = solved(torch.empty_like(problem.y))
        if p_range[0] == p_range[1]:  # Formulas in a number cost the device no calls.
            problem = problem._replace(p=p_range[0])
        self._problem, self._groups = problem, n // problem.group
        self._open = torch.arange(rows, device="cpu")  # The rows that are not settled.
        self._open_there: Tensor | None = None  # The same on the device, unless they are all.
        self._ranking: Ranking | None = None
        self._places: Tensor | None = None  # Of the entries last sent, unless they were all.
        self._fetched: dict[str, Tensor] = {}

        counts = p_range[1] == 0 and problem.weight is None
        knapsack = not (problem.is_plain or counts or p_range[0] >= 1)
        self._spare = 2 + HORIZON * knapsack  # Dropped entries that the host must see.
        self._width = self._spare + min(max(self._groups // 48, 8), 64)
        # A proof about a knapsack, IRBP from a given start, and a round ball use every entry.
        # So does a weighted count, which fills what is left of gamma with light entries.
        proof = knapsack and (problem.exact or problem.certify or p_range[0] == 0)
        # In a box the result is also compared with the clipped projection that ignores the box.
        self._compares = knapsack and problem.lower is not None
        if proof or problem.x0 is not None or p_range[1] > 1 or rows * n <= SMALL_INPUT:
            self._width = self._groups

    def leading_entries(self) -> Problem | None:
        """The next problem for the host, or None once every row is settled."""
        if len(self._open) == 0:
            return None
        problem, self._places = self._problem, None
        if len(self._open) < len(problem.y):
            self._open_there = self._open.to(problem.y.device)
        tensors = {k: v for k in ROW_FIELDS if isinstance(v := getattr(problem, k), Tensor)}
        fields: Any = {
            name: values[self._open] for name, values in tensors.items() if values.ndim == 1
        }
        if 2 * self._width >= self._groups:
            fields |= fetch({k: self._if_open(v) for k, v in tensors.items() if v.ndim == 2})
        else:
            fields |= self._fetch_leading() | {"shares": None}
        if "weight" in fields:
            fields["weight"] = fields["weight"].double()
        return problem._replace(**fields)

    def accept(self, leading: Problem, found: Solution) -> None:
        """Keep the rows of `found` that solve their whole row, and widen for the others."""
        for name in REPORTS:
            getattr(self.solution, name)[self._open] = getattr(found, name)
        if self._places is None:
            x, done = found.x.to(self._problem.y.device), torch.ones_like(found.converged)
        else:
            sent = Leading(leading, self._fetched["cut"])
            x, done = self._scatter(found.x), sent.suffice(found, self._spare)
            if self._compares:
                done &= sent.suffice_unboxed(self._unboxed_width)
            if "cost" in self._fetched:
                x, done = self._settle_trivial_rows(x, done)
            if not done.all():
                growth = max(_WIDENING * sent.shortfall()[~done].max().item(), 2)
                self._width = int(min(growth * self._width + self._spare, self._groups))
        if self._open_there is not None:
            x = self.solution.x.index_copy_(0, self._open_there, x)
        self.solution, self._open = self.solution._replace(x=x), self._open[~done]

    @property
    def _unboxed_width(self) -> int:
        """How many of the entries sent are those that would lead if there were no box."""
        return (self._width - self._spare) * 3 // 4

    def _fetch_leading(self) -> dict[str, Tensor]:
        """The leading entries of `y`, with their weights and bounds."""
        problem, wanted = self._problem, {}
        if self._ranking is None:
            dtype = torch.promote_types(problem.y.dtype, torch.float32)
            self._ranking = Ranking(problem, dtype, slack=ROUNDING)
            wanted = self._ranking.summary()
        keys = self._if_open(self._ranking.keys)
        if self._compares:
            unboxed = leading_places(self._if_open(self._ranking.unboxed_keys), self._unboxed_width)
            keys = keys.scatter(1, unboxed[0], math.inf)
        self._places, wanted["cut"] = leading_places(keys, self._width)
        wanted["y"] = self._gather(problem.y)
        if problem.lower is not None:
            wanted["clipped"] = self._gather(self._ranking.clipped)
        if problem.weight is not None:
            places = self._places.to(problem.weight.device)
            wanted["weight"] = self._if_open(problem.weight).gather(1, places)
        got = self._fetched = fetch(wanted)

        check_entries(got.get("lightest"), got.get("lower"), got.get("upper"))
        check_entries(got.get("heaviest"), None, None)
        entries: dict[str, Tensor] = {name: got[name] for name in ("y", "weight") if name in got}
        if "clipped" in got:  # The box matters only through the point to which it clips.
            zero = got["clipped"].new_zeros(())
            entries |= {"lower": got["clipped"].fmin(zero), "upper": got["clipped"].fmax(zero)}
        return entries

    def _settle_trivial_rows(self, x: Tensor, done: Tensor) -> tuple[Tensor, Tensor]:
        """Write the rows that are inside or not finite, which their leading entries cannot tell."""
        inside, broken = inside_and_broken(
            self._problem, self._fetched["top"], self._fetched["cost"]
        )
        if self._ranking is not None and inside.any():
            x = torch.where(inside.to(x.device), self._ranking.clipped, x)
        if broken.any():
            x = x.masked_fill(broken.to(x.device), math.nan)
        for rows, value in ((inside[:, 0], 0), (broken[:, 0], math.nan)):
            self.solution.multiplier[rows] = self.solution.gap[rows] = value
            self.solution.iterations[rows], self.solution.converged[rows] = 0, value == 0
        return x, done | (inside | broken)[:, 0]

    def _if_open(self, values: Tensor) -> Tensor:
        if self._open_there is None:
            return values
        return values.index_select(0, self._open if values.is_cpu else self._open_there)

    def _columns(self) -> Tensor:
        assert self._places is not None
        return self._places[..., None].expand(-1, -1, self._problem.group)

    def _gather(self, values: Tensor) -> Tensor:
        groups = self._if_open(values).unflatten(1, (self._groups, -1))
        return groups.gather(1, self._columns()).flatten(1)

    def _scatter(self, values: Tensor) -> Tensor:
        columns, y = self._columns(), self._problem.y
        zeros = y.new_zeros(len(values), self._groups, self._problem.group)
        return zeros.scatter_(1, columns, values.reshape(columns.shape).to(y.device)).flatten(1)
