"""The figures of a run, counted from its records."""

import math
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np

from torch_lpball.command.odds import interval
from torch_lpball.command.results.records import Record, Settings

Summary = dict[str, Any]

_ROUNDING = 1e-6  # A cost may be float32, and so pass a budget that it spends in full.


def summarise(settings: Settings, records: Iterable[Record]) -> Summary:
    """Count the outcomes, in all and within each budget."""
    skipped = images = correct = still_correct = attacked = 0
    sizes = array("d")
    for record in records:
        if record.skipped:
            skipped += 1
            continue
        images += 1
        correct += record.clean_prediction == record.label
        still_correct += record.clean_prediction == record.adversarial_prediction == record.label
        attacked += record.fooled or not record.success
        if record.fooled:
            pixels = record.changed_pixels or math.nan
            sizes.extend((record.cost or 0, record.changed or 0, pixels))
    fooled = np.reshape(sizes, (-1, 3))
    judged = images if settings.labelled else 0  # Without labels there is no accuracy.

    def within(gamma: float | None) -> Summary:
        is_largest = gamma is None or gamma == settings.gamma
        rows = fooled if is_largest else fooled[fooled[:, 0] <= (gamma or 0) * (1 + _ROUNDING)]
        return {
            "gamma": gamma,
            **_share("resisted", attacked - len(rows), images),
            **_typical(rows),
        }

    return {
        "images": images,
        "skipped": skipped,
        **_share("clean_accuracy", correct, judged),
        **_share("accuracy_under_attack", still_correct, judged),
        "attacked": attacked,
        **_typical(fooled),
        "budgets": [within(gamma) for gamma in (*settings.smaller_gammas, settings.gamma)],
    }


def _share(name: str, count: int, total: int) -> Summary:
    return {
        name: count / total if total else None,
        f"{name}_interval": interval(count, total) if total else None,
    }


def _typical(fooled: np.ndarray) -> Summary:
    names = ("median_cost", "median_changed", "median_changed_pixels")
    medians = np.median(fooled, axis=0).tolist() if len(fooled) else [math.nan] * len(names)
    return {"fooled": len(fooled)} | {
        name: None if math.isnan(value) else value
        for name, value in zip(names, medians, strict=True)
    }
