"""Groups in a box."""

from ...core.records import Problem, Solution


def solve(problem: Problem, p: float) -> Solution | None:
    return None
