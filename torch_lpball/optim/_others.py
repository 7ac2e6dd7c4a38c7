"""Projection of weights other than the trained ones, such as their moving average."""

from ..core.warn import warn
from ._choice import Choice, same_name
from ._projection import check_targets, hold_zeros, project_once
from ._schedule import Schedule
from ._weights import Weight, cover, distinct


def project_others(choice: Choice, own: list[Weight], schedule: Schedule) -> None:
    """Project `choice` as a constraint on `own` would at the end of its ramp."""
    weights = [
        Weight(tensor.detach(), name, place=f"params[{index}]")
        for index, (name, tensor) in enumerate(choice.tensors)
    ]
    frozen = {w for w, (_, t) in zip(weights, choice.tensors, strict=True) if not t.requires_grad}
    weights = cover(weights, choice.sift, schedule.rule)
    # An average is often frozen as a whole, and that says nothing about which weights are meant.
    weights = distinct([weight for weight in weights if weight not in frozen] or weights)
    if not weights:
        raise ValueError("there is nothing to project: params holds no weights")

    twins = _twins(own, weights)
    if choice.sift and len(twins) == len(own):
        weights = list(twins) or weights
    elif choice.sift and len(weights) > len(own):
        warn(
            f"projecting {len(weights)} tensors, though the constraint is on {len(own)}; "
            "if fewer are meant, give project the part of the module that constrain was given"
        )

    if not schedule.frozen:
        check_targets(weights, schedule.settings)
        project_once(weights, schedule)
        return
    if len(twins) < len(weights):
        stranger = next(weight for weight in weights if weight not in twins)
        raise ValueError(
            f"a frozen constraint gives its zeros to a copy of its own weights, and {stranger} "
            "matches none of them; give params with the same names, or the same shapes in order"
        )
    for twin, weight in twins.items():
        twin.zeros = weight.held_zeros()
    hold_zeros(weights)


def _twins(own: list[Weight], others: list[Weight]) -> dict[Weight, Weight]:
    """Those of `others` that are copies of one of `own`, each with its original."""
    if [weight.shape for weight in own] == [other.shape for other in others] and not all(
        weight.name and other.name for weight, other in zip(own, others, strict=True)
    ):
        return dict(zip(others, own, strict=True))
    twins = {}
    for weight in own:
        alike = [o for o in others if o.shape == weight.shape and same_name(o.name, weight.name)]
        if len(alike) == 1 and weight.name:
            twins[alike[0]] = weight
    return twins
