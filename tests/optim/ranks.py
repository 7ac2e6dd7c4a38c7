"""Trains each scenario in one process and on two gloo ranks, for test_distributed.py.

Run as `python ranks.py FOLDER`, it leaves each rank's results in FOLDER.
"""

import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_lpball import constrain

SCENARIOS = {
    "gamma": {"gamma": 4.0},
    "sparsity": {"sparsity": 0.8},
    "global": {"sparsity": 0.8, "scope": "global"},
    "row": {"gamma": 1.0, "scope": "row"},
    "structured": {"sparsity": 0.5, "structured": True, "scope": "global"},
}


def begin(wrap, options):
    torch.manual_seed(0)
    # Odd heights make the shards uneven, and leave one rank with none of the last layer.
    model = nn.Sequential(nn.Linear(6, 9), nn.Tanh(), nn.Linear(9, 7), nn.Tanh(), nn.Linear(7, 1))
    model[0].weight.data[:5] *= 3  # So that the shards deserve different shares of the budget.
    model = wrap(model.double())
    optimizer = torch.optim.SGD(model.named_parameters(), lr=0.05)
    return model, optimizer, constrain(optimizer, 0.5, ramp_steps=4, **options)


def train(model, optimizer, steps, rows):
    for step in steps:
        inputs = torch.randn(8, 6, generator=torch.Generator().manual_seed(step)).double()[rows]
        optimizer.zero_grad()
        nn.functional.mse_loss(model(inputs), inputs[:, :1]).backward()
        optimizer.step()


def outcome(model, constraint):
    weights = [getattr(tensor, "full_tensor", tensor.clone)() for tensor in model.parameters()]
    return {"weights": weights, "report": [list(row) for row in constraint.report().values()]}


def resumed(wrap, rows, folder):
    model, optimizer, constraint = begin(wrap, SCENARIOS["sparsity"])
    train(model, optimizer, range(2), rows)
    checkpoint.save({"model": model, "constraint": constraint}, checkpoint_id=folder)
    model, optimizer, constraint = begin(wrap, SCENARIOS["sparsity"])
    checkpoint.load({"model": model, "constraint": constraint}, checkpoint_id=folder)
    train(model, optimizer, range(2, 6), rows)
    return outcome(model, constraint)


def frozen(wrap, rows):
    model, optimizer, constraint = begin(wrap, SCENARIOS["global"])
    train(model, optimizer, range(3), rows)
    constraint.freeze()
    constraint.load_state_dict(constraint.state_dict())
    train(model, optimizer, range(3, 6), rows)
    return outcome(model, constraint)


def error_from_nan_on_one_rank(wrap, rank):
    model, optimizer, _ = begin(wrap, SCENARIOS["gamma"])
    if rank == 1:
        model[2].weight.detach().to_local()[0, 0] = torch.nan
    try:
        optimizer.step()
    except ValueError as error:
        return str(error)


def run_rank(rank, folder):
    dist.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(minutes=5), world_size=2, rank=rank
    )
    mesh = init_device_mesh("cpu", (2,))
    half = slice(4 * rank, 4 * rank + 4)
    ways = {
        "single": (lambda model: model, slice(None)),
        "ddp": (nn.parallel.DistributedDataParallel, half),
        "fsdp": (lambda model: fully_shard(model, mesh=mesh), half),
    }
    results = {}
    for way, (wrap, rows) in ways.items():
        for scenario, options in SCENARIOS.items():
            model, optimizer, constraint = begin(wrap, options)
            train(model, optimizer, range(6), rows)
            results[way, scenario] = outcome(model, constraint)
        results[way, "frozen"] = frozen(wrap, rows)
    results["resumed"] = resumed(*ways["fsdp"], folder / "checkpoint")
    results["error"] = error_from_nan_on_one_rank(ways["fsdp"][0], rank)
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    torch.multiprocessing.start_processes(run_rank, (Path(sys.argv[1]),), 2, start_method="fork")
