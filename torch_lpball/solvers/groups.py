"""Groups in a box, in plain torch."""

from ..core.records import Problem, Solution


def solve(problem: Problem, p: float) -> Solution:
    raise NotImplementedError("group_dim cannot be combined with lower or upper")
