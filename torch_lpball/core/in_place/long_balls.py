"""Balls over whole tensors, for p <= 1: a summary, a window of real entries, and one write."""

import numpy as np

from ...solvers.limits import INSIDE, OVERSPEND
from . import reading, writing
from .cuts import DROP_ALL, KEEP_ALL, BudgetSearch, CountSearch, Cut
from .floors import with_floors_met
from .host import Array, numpy_type
from .lines import Lines, Listed
from .pieces import Batch
from .rounding import Rounding
from .summary import MOMENTS, Grid

Search = CountSearch | BudgetSearch


def project_to_counts(batch: Batch, p: float, rounding: Rounding) -> None:
    """Leave each ball as many nonzeros as its size says."""
    run = _Run(batch := with_floors_met(batch))
    plans: list[Cut | Search] = [
        KEEP_ALL if size >= sums.sum() else CountSearch(sums, int(size), p)
        for sums, size in zip(run.summarise(1), batch.sizes, strict=True)
    ]
    run.write(*run.settle(plans), p, rounding, None)


def project_to_budgets(batch: Batch, p: float, rounding: Rounding) -> None:
    """Project each ball to the gamma that is its size."""
    run, gammas = _Run(batch), np.array(batch.sizes)
    searches = [
        BudgetSearch(run.grid, ball, sums, float(gammas[ball]), p)
        for ball, sums in enumerate(run.summarise(MOMENTS))
    ]
    least, most = np.array([search.cost_range for search in searches]).T
    allowed = gammas * (1 + INSIDE)
    if ((least <= allowed) & (most > allowed) & (gammas > 0)).any():  # Too close to call.
        most = batch.total(
            [own.sum() for own in run.lines.split(reading.costs(run.lines, p)[:, 0])]
        )

    plans: list[Cut | Search] = []
    for search, gamma, inside in zip(searches, gammas, most <= allowed, strict=True):
        if not inside and gamma > 0:
            search.locate()
        plans.append(KEEP_ALL if inside else search if gamma > 0 else DROP_ALL)
    cuts, listed = run.settle(plans)
    audit = writing.Audit(run.lines, run.lines.spread(run.speakers), run.tops, p)
    run.write(cuts, listed, p, rounding, audit)

    spent = batch.ranks.sum(audit.spent()[:-1]) + [cut.spent for cut in cuts]
    for ball in np.flatnonzero((spent > gammas * (1 + OVERSPEND)) & (most > allowed)):
        for piece in batch.pieces[batch.members[ball]]:
            writing.scale_down(piece, batch.dtype, (gammas[ball] / spent[ball]) ** (1 / p))


class _Run:
    """The steps that both kinds of target share."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self.lines = batch, Lines(batch.pieces, batch.dtype)
        self._balls = self.lines.spread(batch.owners)
        # Copies of what another rank speaks for are counted in a spare ball, which nobody reads.
        self.speakers = np.where(batch.speaking, batch.owners, len(batch.sizes))
        self.tops = np.append(batch.tops, batch.tops.max())
        self._entries = sum(piece.shape.numel() for piece in batch.pieces)
        self.grid = Grid.fitting(self.tops, batch.dtype, self._entries / len(batch.sizes))

    def summarise(self, moments: int) -> Array:
        sums = reading.summarise(self.lines, self.grid, self.lines.spread(self.speakers), moments)
        return self._batch.ranks.sum(sums[:-1])

    def settle(self, plans: list[Cut | Search]) -> tuple[list[Cut], list[Listed]]:
        """Finish the searches. Also returns each piece's entries in its ball's window."""
        while True:
            listed = self._list_windows(plans)
            cuts = [
                plan if isinstance(plan, Cut) else plan.cut(*window)
                for plan, window in zip(plans, self._distinct(listed), strict=True)
            ]
            if None not in cuts:
                return [cut for cut in cuts if cut is not None], listed
            for plan, cut in zip(plans, cuts, strict=True):
                if cut is None and isinstance(plan, BudgetSearch):
                    plan.widen()

    def _list_windows(self, plans: list[Cut | Search]) -> list[Listed]:
        real = numpy_type(self._batch.dtype)
        lows, highs = np.full(len(plans), np.inf, real), np.zeros(len(plans), real)
        for ball, plan in enumerate(plans):
            if not isinstance(plan, Cut):
                first, last = plan.window
                lows[ball] = max(self.grid.floor(ball, last), np.finfo(real).smallest_subnormal)
                highs[ball] = np.nextafter(self.grid.floor(ball, first - 1), real(0))
        listed = reading.list_between(self.lines, lows[self._balls], highs[self._balls])
        return self.lines.by_piece(listed)

    def _distinct(self, listed: list[Listed]) -> list[tuple[Array, Array]]:
        """Each window's magnitudes on all ranks, descending, and how often each occurs."""
        batch, windows = self._batch, []
        spoken = [
            own.values[: None if s else 0] for own, s in zip(listed, batch.speaking, strict=True)
        ]
        for own in batch.members:
            windows.append(np.unique(np.abs(np.concatenate(spoken[own])), return_counts=True))
        if batch.ranks.groups:
            joined = batch.ranks.join([np.stack(window, 1).ravel() for window in windows])
            windows = []
            for values, counts in (pairs.reshape(-1, 2).T for pairs in joined):
                distinct, which = np.unique(values.astype(spoken[0].dtype), return_inverse=True)
                windows.append((distinct, np.bincount(which, counts).astype(np.int64)))
        return [(values[::-1], counts[::-1]) for values, counts in windows]

    def write(
        self,
        cuts: list[Cut],
        listed: list[Listed],
        p: float,
        rounding: Rounding,
        audit: writing.Audit | None,
    ) -> None:
        floors = np.array([cut.floor for cut in cuts], numpy_type(self._batch.dtype))
        plan = writing.Shrinking(
            floors=floors[self._balls],
            thresholds=np.array([cut.threshold for cut in cuts])[self._balls],
            ties=np.zeros_like(self._balls),
            given=self.lines.by_sheet(self._given(cuts, listed)),
        )
        writing.shrink(self.lines, plan, p, rounding, audit)

    def _given(self, cuts: list[Cut], listed: list[Listed]) -> list[Listed]:
        """Each piece's results at its ball's cut. Among equals, the lower index is kept."""
        given, last_indices = [], self._last_indices(cuts, listed)
        for i, (ball, (places, values)) in enumerate(zip(self._batch.owners, listed, strict=True)):
            cut, magnitudes = cuts[ball], np.abs(values)
            chosen = (magnitudes >= cut.values.min(initial=np.inf)) & (magnitudes <= cut.floor)
            places, values = places[chosen], values[chosen]
            which = cut.values.searchsorted(np.abs(values))
            results = cut.results[which].astype(values.dtype)
            if cut.contested:
                after = self._indices(i, places) - last_indices[ball]
                results[(which == 0) & (after == 0)] = cut.last
                results[(which == 0) & (after > 0)] = 0
            given.append(Listed(places, np.copysign(results, values) + 0))  # The sum removes -0.
        return given

    def _last_indices(self, cuts: list[Cut], listed: list[Listed]) -> dict[int, int]:
        """For each ball that keeps some of its equal entries, the index of the last entry."""
        batch = self._batch
        tied = {ball: [listed[0].places[:0]] for ball, cut in enumerate(cuts) if cut.contested}
        for i, (ball, (places, values)) in enumerate(zip(batch.owners, listed, strict=True)):
            if ball in tied and batch.speaking[i]:
                tied[ball].append(self._indices(i, places[np.abs(values) == cuts[ball].values[0]]))
        each_ball = [np.concatenate(indices) for indices in tied.values()]
        found = batch.ranks.nth(each_ball, [cuts[ball].ties for ball in tied], self._entries)
        return dict(zip(tied, found, strict=True))

    def _indices(self, piece: int, places: Array) -> Array:
        """Where a piece's entries lie when all the whole tensors are laid end to end."""
        pieces = self._batch.pieces
        before = sum(earlier.shape.numel() for earlier in pieces[:piece])
        return before + pieces[piece].places_in_whole(places)
