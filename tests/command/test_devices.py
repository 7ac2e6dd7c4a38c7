import pytest
import torch
from emulated import counted


def outcomes(results):
    keys = ("clean_prediction", "success", "skipped")
    return [[record[key] for key in keys] for record in results["images"]]


@pytest.mark.parametrize(
    "options",
    [
        "--gamma 0.4 0.53",
        "--attack min_cost --target blue",
        "--attack random_search --no-labels",
    ],
)
def test_another_device_gives_the_cpus_outcomes(attack, device, options):
    options = [*options.split(), "--mean", 0.5, "--std", 0.25]
    with counted() as counts:
        there = attack(*options, "--device", device, out="there")
    here = attack(*options)
    assert counts.calls > 100
    assert outcomes(there) == outcomes(here)
    assert [row["fooled"] for row in there["summary"]["budgets"]] == [
        row["fooled"] for row in here["summary"]["budgets"]
    ]


def test_the_built_in_model_runs_on_another_device(command, device):
    results = command("--limit", 2, "--steps", 3, "--gamma", 30, "--device", device)
    assert (results["summary"]["clean_accuracy"], results["summary"]["fooled"]) == (1, 2)


def test_a_default_device_changes_nothing(command, device):
    options = ["--limit", 2, "--steps", 3]
    expected = command(*options)
    with torch.device(device):
        assert command(*options, out="again") == expected
