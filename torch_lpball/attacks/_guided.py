"""Swaps chosen by the gradient.

The slope at a value that is unchanged says little of what a full move there will gain. So a probe
makes several promising moves at once, over budget, and reads the slope at their far ends. The
next steps swap the best of them in. What has been tried loses appeal, so the search never stalls.
"""

import torch
from torch import Tensor

from torch_lpball.attacks._room import Room
from torch_lpball.attacks._run import Run
from torch_lpball.attacks._slots import Slots, with_one_wait
from torch_lpball.attacks._swaps import Swaps, first
from torch_lpball.attacks._threat import group_costs

_TRIALS = 2  # swaps tried after each probe
_PROBED = 12  # groups in a probe, at the least
_PROBED_PER_SWAP = 4  # and for each group that a swap brings in
_FIRST_SHARE = 0.25  # of the groups, that a swap replaces at first
_SOFTNESS = 0.1  # of the margin
_RECENCY = 0.3  # the share of the latest gradient in the mean slope
_FAR_END = 0.7  # and of the probe's, in the slope along a probed move
_AFTER_PROBE, _AFTER_TRIAL = 0.7, 0.5  # the share of its appeal that a group keeps
_JITTER = 0.1  # the share by which chance changes that appeal
_LUCK = 1.0  # how much chance, beside its worth, decides which group leaves


class GuidedSwaps(Swaps):
    """Probes and swaps on the active images of a run."""

    _probed: Slots  # The moves of the latest probe; once it is judged, the best come first.

    def __init__(self, run: Run, *, resume: bool, aim: Tensor | None) -> None:
        super().__init__(run, resume=resume)
        self._aim, self._room = aim, run.room(run.gamma)
        if aim is not None:
            self.margin = torch.full_like(self.margin, torch.inf)
        rows, _, groups = self._room.lower.shape
        appeal = 1 + _JITTER * (2 * run.uniform(groups) - 1)
        self._appeal = appeal.to(self._room.lower).repeat(rows, 1)
        self._slope = run.slope(_SOFTNESS, aim)

    def learn(self, *, from_probe: bool) -> None:
        """Take in the gradient at the latest attempt."""
        slope = self.run.slope(_SOFTNESS, self._aim)
        if not from_probe:
            self._slope.lerp_(slope, _RECENCY)
            return
        probed, room = self._probed, self.room_at(self._probed.index)
        index = probed.index.clamp(min=0).to(slope.device)
        along = _at(self._slope, index).lerp_(_at(slope, index), _FAR_END).cpu()
        # Midway between the probed corner and the best one, which has not been seen.
        gains = (along * probed.values + room.gains(along)) / 2
        worth = _worth(gains, probed.values, room).where(probed.filled, -torch.inf)
        ranking = worth.argsort(dim=1, descending=True, stable=True)
        self._probed = Slots(probed.index, _directions(along, room.p)).at(ranking)

    def probe(self, done: float) -> None:
        """Query the point without its weakest groups, and with many new ones."""
        run, point = self.run, self.point
        spare = ((run.gamma - self.cost) / self.usual_cost).minimum(self.count).floor()
        swaps = (self.count * _FIRST_SHARE / (1 + 10 * done)).round().clamp(min=1)
        self._swaps = swaps.maximum(spare // 2).long()
        wanted = first((self._swaps * _PROBED_PER_SWAP).clamp(min=_PROBED))
        index, slopes = self._most_appealing(wanted.shape[1])
        ahead, behind = slopes.split([index.shape[1], point.index.shape[1]], dim=2)

        corners = self.room_at(index).corner(ahead)
        new = corners.any(1) & ~_is_among(index, point.index)  # A short input has few others.
        self._probed = Slots(index, corners).only(wanted[:, : index.shape[1]] & new)
        self._tire(self._probed, _AFTER_PROBE)
        worth = _worth(behind * point.values, point.values, self.room_at(point.index))
        worth = (worth / worth.abs().amax(1, keepdim=True)).nan_to_num(0)
        self._leaving = self.lowest(worth + _LUCK * self.lots(), self._swaps)
        staying = point.only(~self._leaving | (spare >= self._swaps)[:, None])
        run.attempt(staying.overwritten(self._probed), run.gamma, gradient=True)

    def trial(self, number: int) -> None:
        """Swap the weakest groups for the best of the probed ones that have not had their turn."""
        run, chosen = self.run, first(self._swaps)
        slots = number * self._swaps[:, None] + torch.arange(chosen.shape[1], device="cpu")
        probed = self._probed.widened(int(slots.max()) + 1)
        entering = probed.at(slots).only(chosen)
        self._tire(entering, _AFTER_TRIAL)
        proposal = self.swapped(entering, self._leaving)
        verdict = run.attempt(proposal, run.gamma, gradient=True)
        margin = run.goal.margin(verdict.logits, self._aim)
        better = margin <= self.margin
        # The next trial competes for the same place, whoever holds it.
        open_place = self.point.only(self._leaving).overwritten(entering).index
        self.accept(better, proposal, margin)
        self._leaving = self.point.filled & _is_among(self.point.index, open_place)

    def _most_appealing(self, count: int) -> tuple[Tensor, Tensor]:
        """Groups outside the point, best first; and the mean slopes there and at the point."""
        room, slope = self._room, self._slope
        gains = room.gains(slope)
        priced = room.p or room.weight is not None
        scores = _worth(gains, room.corner(slope), room) if priced else gains.sum(1)
        scores *= self._appeal
        scores[_places(self.point)] = -1
        index = scores.topk(min(count, scores.shape[1])).indices
        everywhere = torch.cat([index, self.point.index.clamp(min=0).to(index.device)], 1)
        index, slopes = with_one_wait(index, _at(slope, everywhere).flatten(1))
        return index, slopes.view(*slope.shape[:2], -1)

    def _tire(self, tried: Slots, share: float) -> None:
        self._appeal[_places(tried)] *= share


def refine(run: Run, steps: int, *, resume: bool, aim: Tensor | None = None) -> None:
    """Probe and swap for `steps` gradients. `aim` has a row for every image."""
    if not steps or run.solved.all():
        return
    search = GuidedSwaps(run, resume=resume, aim=None if aim is None else aim[run.active])
    for step in run.steps(steps):
        turn = step % (1 + _TRIALS)
        if step:
            search.learn(from_probe=turn == 1)
        run.retire(run.solved, search)
        if turn:
            search.trial(turn - 1)
        else:
            search.probe(done=step / steps)
        if run.solved.all():
            break


def _worth(gains: Tensor, changes: Tensor, room: Room) -> Tensor:
    """What each group gains for its price. A free one that gains at all is worth the most."""
    worth = gains.sum(1) / group_costs(changes, room.p, room.weight)[:, 0]
    return worth.to(gains.dtype).nan_to_num_(0)


def _directions(slopes: Tensor, p: float) -> Tensor:
    """At p = 0 every value of a group may as well go all the way. Else the weak ones hold back."""
    shares = (slopes.abs() / slopes.abs().amax(1, keepdim=True)).nan_to_num(0)
    return slopes.sign() * shares**p


def _at(dense: Tensor, index: Tensor) -> Tensor:
    return dense.gather(2, index[:, None].expand(-1, dense.shape[1], -1))


def _places(slots: Slots) -> tuple[Tensor, Tensor]:
    rows, columns = slots.filled.nonzero(as_tuple=True)
    return rows, slots.index[rows, columns]


def _is_among(index: Tensor, others: Tensor) -> Tensor:
    others = others.sort(1).values
    found = torch.searchsorted(others, index.contiguous()).clamp_(max=others.shape[1] - 1)
    return others.gather(1, found) == index
