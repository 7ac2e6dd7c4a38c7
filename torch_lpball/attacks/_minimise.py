"""The search of `min_cost`: rounds that each aim just below the best cost, then a polish."""

import math

import torch

from torch_lpball.attacks._descent import SHRINK, Descent, polish, rounds
from torch_lpball.attacks._run import Run

_FIRST_BUDGET = 8.0  # in usual moves
_GROWTH = 1.4  # of the budget at each step, until the first success
_AIM = 0.95  # the share of the best cost at which a round ends
_POLISH_SHARE = 0.12  # of the steps


class _Minimiser(Descent):
    """A descent that remembers where it was at its best attempts."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        region = run.region
        self.budget = _FIRST_BUDGET * region.usual_cost
        self.best_carried = self.carried
        self.least = torch.zeros_like(run.gamma)  # no success can cost less
        if region.p == 0:
            self.least = self.least + (1 if region.weight is None else region.weight.amin((1, 2)))


def minimise(run: Run, steps: int) -> None:
    run.start(gradient=True)
    polishing = int(steps * _POLISH_SHARE)
    searching = steps - polishing
    descent, phases = _Minimiser(run), rounds(searching) + polish(polishing, run.region.p)

    for step in run.steps(steps):
        phase, verdict, solved = phases[step], run.verdict, run.solved
        best = run.best.cost.where(solved, math.inf)
        finished = best <= descent.least
        if finished.all():
            break
        if polishing:
            kept = verdict.kept.to(descent.carried.device)[:, None, None]
            descent.best_carried = descent.carried.where(kept, descent.best_carried)
        if phase.restart and step:
            descent.room = run.room(best)
        descent.advance(phase)

        if step < searching:
            trial = best * _AIM * phase.inflation
            if not phase.restart:
                trial = trial.where(~verdict.fooled, trial.minimum(descent.affordable(SHRINK)))
        elif step == searching:
            resuming = solved.to(descent.carried.device)[:, None, None]
            descent.carried = descent.best_carried.where(resuming, descent.carried)
            trial = best * _AIM
        else:
            rate = (1 - _AIM) * polishing ** ((searching - step) / polishing)
            raised = (descent.budget * (1 + rate)).minimum(best * (1 - rate / 4))
            trial = raised.where(~verdict.fooled, descent.affordable(rate))
        descent.budget = trial.where(solved, descent.budget * _GROWTH if step else descent.budget)
        run.retire(finished, descent)
        descent.attempt()
