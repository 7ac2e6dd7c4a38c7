"""DTensors on four gloo ranks, against whole tensors in one process. meshes.py does the work."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not torch.distributed.is_available(),
    reason="the ranks are forked, and talk over Linux's loopback interface",
)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    subprocess.run([sys.executable, Path(__file__).with_name("meshes.py"), folder], check=True)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(4)]


@pytest.mark.parametrize("kind", ["distinct", "tied", "measured", "gradients", "one ball", "input"])
def test_every_rank_gets_what_one_process_does(ranks, kind):
    for rank in ranks:
        pairs = {case: pair for case, pair in rank["pairs"].items() if case[0] == kind}
        assert pairs
        found, expected = ({case: pair[i] for case, pair in pairs.items()} for i in (0, 1))
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)


def test_collectives_are_few_and_short_even_for_equal_weights(ranks):
    for collectives, longest_for_each_tensor in ranks[0]["traffic"].values():
        assert 1 <= collectives <= 7
        assert longest_for_each_tensor < 60_000 / 8


def test_what_cannot_be_done_is_refused_on_every_rank(ranks):
    for refusals in (rank["refusals"] for rank in ranks):
        assert "no gradient; pass y.full_tensor()" in refusals["gradient"]
        assert "no weight, lower, upper or init" in refusals["box"]
        assert "redistribute it" in refusals["partial"]
        assert refusals["nan"] == "tensor 1 holds NaN or infinity"
        assert refusals["all nan"]
