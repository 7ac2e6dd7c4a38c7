"""The search beyond the start, for p < 1 with weights or a box."""

from ..core.records import Problem, Solution


def search(problem: Problem, start: Solution, p: float) -> Solution:
    if problem.exact:
        raise NotImplementedError("exact=True is not available with weights or a box")
    return start
