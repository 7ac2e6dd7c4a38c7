"""The search beyond the start, for p < 1 with weights or a box."""

from ...core.records import Problem, Solution


def search(problem: Problem, start: Solution, p: float) -> Solution | None:
    return None
