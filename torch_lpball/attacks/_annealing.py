"""Swaps chosen by chance, for the black-box attack: simulated annealing that learns what to try.

A move takes one group to a corner of its box. The work of a query does not grow with the images.
"""

import math

import torch
from torch import Tensor

from torch_lpball.attacks._run import Run
from torch_lpball.attacks._slots import Slots
from torch_lpball.attacks._swaps import Swaps, first
from torch_lpball.attacks._threat import group_norms

_POOL = 16  # random moves, of which one is chosen by its appeal
_ROOM_POWER = 3.0  # a move's first appeal is this power of its length
_NEARBY = 0.8  # the share of queries that try neighbours of the changed groups
_SPREAD = 1.6  # the standard deviation of their offsets along each dimension
_INHERIT = 0.5  # the share of a neighbour's signs that are copied, within a group of several
_TEMPERATURE = 0.18  # the loss accepted at first, in gains of one changed group
_BOREDOM = 0.6  # what any try takes from a move's log appeal
_LEARNING = 2.0  # and what a try that gains nothing takes besides
_SIGN_BITS = 3  # of a group's values, whose signs tell its moves apart in the record of tries


class Annealing(Swaps):
    """Random swaps on the active images of a run."""

    def __init__(self, run: Run, *, resume: bool) -> None:
        super().__init__(run, resume=resume)
        _, members, groups = run.region.originals.shape
        self._movable_up_to = run.region.movable[run.active].cumsum(1)
        corners = 2 ** min(members, _SIGN_BITS)
        self._penalty = self.point.values.new_zeros(len(run.active), corners * groups)

    def attempt(self, done: float) -> None:
        """Spend one query on each image, when the share `done` of all queries is spent."""
        run = self.run
        look_nearby, luck = run.uniform(2).tolist()
        # The first query fills the budget. Later ones swap half of the groups, then ever fewer.
        swaps = (self.count * (0.5 / (1 + 25 * done) if done else 1)).ceil()
        chosen = first(swaps)
        moves = self._draw_moves(chosen.shape[1], look_nearby < _NEARBY * min(1, 10 * done))
        proposal = self.swapped(moves.only(chosen), self.lowest(self.lots(), swaps))
        margin = run.attempt(proposal, run.gamma, gradient=False).margin

        gain_of_one = (run.clean.margin - self.margin).clamp(min=0) / self.count
        # 0 if the new groups are as good as those they replaced, and 1 if they are useless.
        regret = ((margin - self.margin) / (gain_of_one * swaps)).nan_to_num(1).clamp(-1, 2)
        penalty = chosen * (_BOREDOM + _LEARNING * regret[:, None])
        self._penalty.scatter_add_(1, self._numbers(moves), penalty.to(self._penalty))
        tolerance = gain_of_one * _TEMPERATURE * (1 - done) * -math.log1p(-luck)
        self.accept(margin <= self.margin + tolerance, proposal, margin)

    def _draw_moves(self, count: int, nearby: bool) -> Slots:
        """Draw from pools in proportion to appeal, by adding Gumbel noise to its logarithm."""
        pool = self._draw_pool(count * _POOL, nearby)
        room = self.room_at(pool.index)
        lengths = (group_norms(room.corner(pool.values)) / room.reach)[:, 0]
        appeal = _ROOM_POWER * lengths.log_() - self._penalty.gather(1, self._numbers(pool))
        appeal -= self.run.uniform(count * _POOL).clamp_(min=1e-9).log_().neg_().log_()
        winners = appeal.view(-1, count, _POOL).argmax(2)
        return pool.at(winners + _POOL * torch.arange(count, device="cpu"))

    def _draw_pool(self, size: int, nearby: bool) -> Slots:
        run, point, up_to = self.run, self.point, self._movable_up_to
        rows, members, _ = point.values.shape
        places = run.uniform(size).double()
        index = torch.searchsorted(up_to, (places * up_to[:, -1:]).long() + 1)
        draws = run.uniform(size, 2, members).permute(1, 2, 0)
        signs = torch.where(draws[0] < 0.5, 1, -1).to(point.values).expand(rows, -1, -1)
        anywhere = Slots(index.clamp_(max=up_to.shape[1] - 1), signs)
        if not nearby:
            return anywhere

        parents = point.at((places * point.filled.sum(1, keepdim=True)).long())
        if members > 1:
            signs = parents.values.sign().where(
                (draws[1] < _INHERIT) & (parents.values != 0), signs
            )
        neighbours = Slots(self._near(parents.index), signs)
        return neighbours.where(point.filled[:, 0], anywhere)

    def _near(self, index: Tensor) -> Tensor:
        """Every dimension is treated alike, channels too, and wraps around."""
        lattice = self.run.region.grouping.lattice
        draws = self.run.uniform(index.shape[1], len(lattice)).clamp_(min=1e-6)
        offsets = (torch.special.ndtri(draws) * _SPREAD).round_().long()
        near, stride = torch.zeros_like(index), 1
        for dim in reversed(range(len(lattice))):
            near += (index // stride + offsets[:, dim]) % lattice[dim] * stride
            stride *= lattice[dim]
        return near

    def _numbers(self, moves: Slots) -> Tensor:
        """The columns of these moves in the record of tries."""
        numbers = moves.index
        for signs in moves.values[:, :_SIGN_BITS].unbind(1):
            numbers = 2 * numbers + (signs > 0)
        return numbers


def anneal(run: Run, queries: int, *, resume: bool) -> None:
    if not queries or run.solved.all():
        return
    search = Annealing(run, resume=resume)
    for query in run.steps(queries):
        run.retire(run.solved, search)
        search.attempt(done=query / queries)
        if run.solved.all():
            break
