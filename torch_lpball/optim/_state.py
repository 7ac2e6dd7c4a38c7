"""A constraint's saved state, which also travels inside its optimizer's.

torch.distributed.checkpoint loads only the keys that a new constraint's state has, and fails on
any that the file lacks. So the keys are the same under every rule, frozen or not: what the first
rule did without rides in `version`, and a frozen constraint keeps its masks in `carried`.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..core.in_place import zero_remainder
from ._choice import same_name
from ._schedule import FIRST_RULE, RULE, Schedule
from ._settings import Settings
from ._weights import Roster, Weight

LAYOUT = 2
NAMES_SHOWN = 4


def save(roster: Roster, schedule: Schedule, keep: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """The state, with `keep` applied to every tensor that the constraint goes on using."""
    settings, carried, starts = schedule.settings, {}, {}
    active, covered = set(roster.active(schedule.rule)), roster.covered(schedule.rule)
    for weight in covered:
        if schedule.frozen and (weight.zeros is not None or weight in active):
            carried[weight.key] = weight.beside(weight.held_zeros())
        elif weight.remainder is not None:
            carried[weight.key] = keep(weight.remainder)
        elif settings.carry and weight in active:
            carried[weight.key] = zero_remainder(weight.tensor)

        if weight.start is not None:
            starts[weight.key] = keep(weight.start)
        elif settings.ramp_steps and weight in active and not (schedule.steps and schedule.ramping):
            rows = weight.shape[:1] or 1
            starts[weight.key] = torch.zeros(rows, dtype=torch.float64, device="cpu")

    details = {
        "rule": schedule.rule,
        "frozen": schedule.frozen,
        "names": {weight.key: weight.name for weight in covered},
        "highest_rates": {weight.key: weight.highest_rate for weight in covered},
    }
    return {
        "version": (LAYOUT, details),
        "settings": asdict(settings),
        "steps": schedule.steps,
        "carried": carried,
        "starts": starts,
    }


def read(state: Mapping[str, Any], roster: Roster) -> Schedule:
    """The schedule in `state`, once it is known to be that of these parameters."""
    details = _details(state)
    everything = {weight.key: weight for weight in roster.everything()}
    for key, saved in state["carried"].items():
        weight = everything.get(key)
        if weight is None or weight.shape != saved.shape:
            found = "none" if weight is None else f"shape {tuple(weight.shape)}"
            raise ValueError(
                f"state_dict has shape {tuple(saved.shape)} for parameter {key}, where the "
                f"optimizer has {found}; build the model and optimizer as in the saved run"
            )

    own = {weight.key: weight for weight in roster.covered(details["rule"])}
    # The first release named no parameters, but it kept tensors for those that had trained.
    names = details.get("names", dict.fromkeys([*state["carried"], *state["starts"]]))
    foreign = [k for k, name in names.items() if not (k in own and same_name(name, own[k].name))]
    missing = [key for key in own if key not in names] if "names" in details else []
    if foreign or missing:
        theirs = [names[key] or _label(key, everything) for key in foreign or names]
        ours = [own[key].label for key in sorted(own, key=lambda k: k not in foreign + missing)]
        raise ValueError(
            f"state_dict is that of a constraint on {_listed(theirs)}, and this one is on "
            f"{_listed(ours)}; give each constraint its own state, and params as in the saved run"
        )
    return Schedule(
        Settings(**state["settings"]), details["rule"], state["steps"], details["frozen"]
    )


def restore(state: Mapping[str, Any], roster: Roster) -> None:
    """Give each weight what a state that `read` has accepted holds for it."""
    details = _details(state)
    for weight in roster.everything():
        weight.forget()
        carried, start = state["carried"].get(weight.key), state["starts"].get(weight.key)
        if carried is not None and details["frozen"]:
            weight.zeros = weight.beside(carried.bool(), torch.bool)
        elif carried is not None:
            weight.remainder = zero_remainder(weight.tensor).copy_(weight.beside(carried))
        if start is not None:
            weight.start = start.cpu().to(torch.float64, copy=True)
        weight.highest_rate = details["highest_rates"].get(weight.key, 0.0)


def _details(state: Mapping[str, Any]) -> dict[str, Any]:
    match version := state.get("version"):
        case 1:
            return {"rule": FIRST_RULE, "frozen": False, "highest_rates": {}}
        case (layout, {"rule": rule}) if layout == LAYOUT and rule <= RULE:
            return version[1]
    shown = version[0] if isinstance(version, tuple) else version
    raise ValueError(
        f"state_dict has version {shown!r}, in a form that this release does not read; "
        "pass a constraint's own state_dict(), or upgrade torch_lpball"
    )


def _label(key: str, weights: dict[str, Weight]) -> str:
    return weights[key].label if key in weights else f"parameter {key}"


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more
