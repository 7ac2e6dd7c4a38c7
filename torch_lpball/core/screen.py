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
from .records import Problem, Solution, solved

SMALL_INPUT = 4096  # Entries. Sending them all is cheaper than ranking them.


class Screen:
    """Call `leading_entries` and `accept` in turns, until `solution` is complete."""

    def __init__(self, problem: Problem, p_range: tuple[float, float]) -> None:
        rows, n = problem.y.shape
        self.solution = solved(problem.y.new_zeros(rows, n))
        self._problem, self._groups = problem, n // problem.group
        self._open = torch.arange(rows, device="cpu")
        self._ranking: Ranking | None = None
        self._places: Tensor | None = None  # Of the entries last sent, unless all were.
        self._fetched: dict[str, Tensor] = {}

        counts = p_range[1] == 0 and problem.weight is None
        self._knapsack = not (problem.is_plain or counts or p_range[0] >= 1)
        self._spare = 2 + HORIZON * self._knapsack  # Dropped entries that the host must see.
        self._width = self._spare + min(max(self._groups // 48, 8), 64)
        # A proof about a knapsack, IRBP from a given start, and a round ball use every entry.
        proof = self._knapsack and (problem.exact or problem.certify)
        if proof or problem.x0 is not None or p_range[1] > 1 or rows * n <= SMALL_INPUT:
            self._width = self._groups

    def leading_entries(self) -> Problem | None:
        """The next problem for the host, or None once every row is settled."""
        if len(self._open) == 0:
            return None
        problem = self._problem
        if 2 * self._width >= self._groups:
            self._places = None
            names = [
                k
                for k in ("y", "weight", "lower", "upper", "x0")
                if getattr(problem, k) is not None
            ]
            return self._host_problem(fetch({k: self._if_open(getattr(problem, k)) for k in names}))

        wanted = {}
        if self._ranking is None:
            dtype = torch.promote_types(problem.y.dtype, torch.float32)
            self._ranking = Ranking(problem, dtype, slack=ROUNDING)
            wanted = self._ranking.summary()
        self._places, wanted["cut"] = leading_places(self._if_open(self._ranking.keys), self._width)
        wanted["y"] = self._gather(problem.y)
        if problem.lower is not None:
            wanted["clipped"] = self._gather(self._ranking.clipped)
        if problem.weight is not None:
            places = self._places.to(problem.weight.device)
            wanted["weight"] = self._if_open(problem.weight).gather(1, places)
        got = self._fetched = fetch(wanted)

        check_entries(got.get("lightest"), got.get("lower"), got.get("upper"))
        check_entries(got.get("heaviest"), None, None)
        entries = {name: got[name] for name in ("y", "weight") if name in got}
        if "clipped" in got:  # The box matters only through the point to which it clips.
            entries |= {"lower": got["clipped"].clamp_max(0), "upper": got["clipped"].clamp_min(0)}
        return self._host_problem(entries)._replace(shares=None)

    def accept(self, leading: Problem, found: Solution) -> None:
        """Keep the rows of `found` that solve their whole row, and widen for the others."""
        x, done = self.solution.x, torch.ones_like(found.converged)
        if self._places is None:
            part = found.x.to(x.device)
        else:
            keys = Ranking(leading, torch.float64, slack=0).keys
            done = self._is_complete(leading, found, keys)
            part = self._scatter(found.x)
            if "cost" in self._fetched:
                part, found, settled = self._settle_without_host(leading, part, found)
                done |= settled
            self._width = self._next_width(leading, keys, ~done)

        everything = len(self._open) == len(x)
        x = part if everything else x.index_copy_(0, self._open.to(x.device), part)
        for name in set(Solution._fields) - {"x"}:
            getattr(self.solution, name)[self._open] = getattr(found, name)
        self.solution, self._open = self.solution._replace(x=x), self._open[~done]

    def _is_complete(self, leading: Problem, found: Solution, keys: Tensor) -> Tensor:
        """Whether enough dropped entries lie between the kept ones and those left behind."""
        cut = self._fetched["cut"].double()
        kept = found.x.unflatten(1, (-1, leading.group)).any(2)
        last_kept = keys.masked_fill(~kept, math.inf).amin(1, keepdim=True)
        between = ~kept & (cut <= keys) & (keys <= last_kept)
        enough = between.sum(1, keepdim=True) >= self._spare
        if leading.group > 1 and leading.lower is not None:  # Their keys only bound the thresholds.
            p = leading.column(leading.p)
            best = 2 * (1 - p) / (2 - p)
            threshold = (1 - best / 2) * best ** (1 - p) * cut ** (2 - p)
            enough &= found.multiplier[:, None] >= threshold
        no_budget = (leading.column(leading.gamma) == 0) & (cut < math.inf)
        # IRBP's smoothing, and so its result, depends on the length of the row.
        return (enough | no_budget | (cut == 0))[:, 0] & (found.iterations == 0)

    def _settle_without_host(
        self, leading: Problem, x: Tensor, found: Solution
    ) -> tuple[Tensor, Solution, Tensor]:
        """Write the rows that are clearly inside the ball or not finite, and tell which."""
        assert self._ranking is not None
        top, cost = self._fetched["top"], self._fetched["cost"].double()
        underflow = self._groups * torch.finfo(top.dtype).tiny * (1 + top.double())
        # In a group, finite entries can have a norm that is not. The host tells those apart.
        broken = top.isnan() if leading.group > 1 else ~top.isfinite()
        inside = top.isfinite() & (
            (cost + underflow) * (1 + ROUNDING) <= leading.column(leading.gamma)
        )
        if inside.any():
            x = torch.where(inside.to(x.device), self._ranking.clipped, x)
        if broken.any():
            x = x.masked_fill(broken.to(x.device), math.nan)
        settled, broken = (inside | broken)[:, 0], broken[:, 0]
        blank = (0 * found.gap).nan_to_num(0).masked_fill(broken, math.nan)
        return (
            x,
            found._replace(
                multiplier=blank.where(settled, found.multiplier),
                iterations=found.iterations.masked_fill(settled, 0),
                converged=(~broken).where(settled, found.converged),
                gap=blank.where(settled, found.gap),
            ),
            settled,
        )

    def _next_width(self, leading: Problem, keys: Tensor, unsettled: Tensor) -> int:
        """Extrapolate from about what the entries that were sent would spend at the cut."""
        if not unsettled.any():
            return self._width
        p, cut = leading.column(leading.p), self._fetched["cut"].double()
        size, reach = (
            torch.linalg.vector_norm(t.double().unflatten(1, (-1, leading.group)), dim=2)
            for t in (leading.y, leading.clipped())
        )
        costs = (size * (1 - p / (2 - p) * cut / keys)).clamp_min(0).minimum(reach) ** p
        spent = (costs if leading.weight is None else costs * leading.weight).nansum(
            1, keepdim=True
        )
        growth = (leading.column(leading.gamma) / spent).nan_to_num(math.inf, math.inf)
        factor = max(2.5 * growth[unsettled].max().item(), 2)
        return int(min(factor * self._width + self._spare, self._groups))

    def _host_problem(self, entries: dict[str, Tensor]) -> Problem:
        problem, rows = self._problem, self._open
        per_row = {
            k: v[rows]
            for k in ("p", "gamma", "unit")
            if isinstance(v := getattr(problem, k), Tensor)
        }
        if "weight" in entries:
            entries = entries | {"weight": entries["weight"].double()}
        fields: Any = per_row | entries
        return problem._replace(**fields)

    def _if_open(self, values: Tensor) -> Tensor:
        """The rows that are not settled."""
        if len(self._open) == len(values):
            return values
        return values.index_select(0, self._open.to(values.device))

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
