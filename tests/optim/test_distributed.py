"""DDP and FSDP2 on two gloo ranks, against a single process. ranks.py does the training."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not torch.distributed.is_available(),
    reason="the ranks are forked, and talk over Linux's loopback interface",
)

SCENARIOS = ["gamma", "sparsity", "global", "row", "structured", "frozen"]
assert_same = partial(torch.testing.assert_close, rtol=0, atol=0)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    subprocess.run([sys.executable, Path(__file__).with_name("ranks.py"), folder], check=True)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("way", ["ddp", "fsdp"])
def test_ranks_agree_with_each_other_and_with_one_process(ranks, way, scenario):
    single = ranks[0]["single", scenario]
    assert not single["weights"][2].all()
    assert_same(ranks[0][way, scenario], ranks[1][way, scenario])
    torch.testing.assert_close(ranks[0][way, scenario], single, rtol=1e-9, atol=1e-9)


def test_a_sharded_checkpoint_resumes_exactly(ranks):
    assert_same(ranks[0]["resumed"], ranks[0]["fsdp", "sparsity"])


def test_nan_in_one_shard_stops_every_rank(ranks):
    assert all(rank["error"].startswith("2.weight of shape (7, 9) holds NaN") for rank in ranks)
