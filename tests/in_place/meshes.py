"""Projects DTensors on four gloo ranks, beside the same whole tensors, for test_shards.py.

Run as `python meshes.py FOLDER`, it leaves each rank's results in FOLDER.
"""

import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.distributed.tensor.placement_types import _StridedShard

from torch_lpball import project
from torch_lpball.core.in_place import Ball, NotFinite, local, measure_rows, project_in_place

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
from weights_traffic import watched_collectives

LAYOUTS = {  # For each tensor. None is a plain tensor, the same on every rank.
    "rows": 3 * [(Shard(0), Shard(0))],
    "hybrid": 3 * [(Replicate(), Shard(0))],
    "mixed": [(_StridedShard(0, split_factor=2), Shard(0)), (Shard(0), Shard(1)), None],
}
TARGETS = {  # p, the size for each entry, the scope, and options.
    "gamma": (0.5, 0.1, "tensor", {}),
    "gamma global": (0.9, 0.1, "global", {}),
    "gamma row": (0.5, 0.003, "row", {}),
    "gamma structured": (0.5, 0.004, "global", {"structured": True}),
    "count global": (0.5, 0.13, "global", {"counted": True}),
    "count floors": (0.5, 0.13, "global", {"counted": True}),
    "count row": (1, 0.13, "row", {"counted": True}),
    "count structured": (0.5, 0.5, "tensor", {"counted": True, "structured": True}),
    "p = 2": (2, 0.1, "tensor", {}),
    "p = 3": (3, 0.1, "global", {}),
    "p = 40": (40, 0.1, "tensor", {}),
}


def whole(tensor):
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def spread(tensor, mesh, placements):
    if placements is None:
        return tensor.clone()
    return distribute_tensor(tensor.clone(), mesh, placements, src_data_rank=None)


def projected(tensors, target):
    p, size, scope, options = TARGETS[target]
    remainders = [tensor.clone() for tensor in tensors]
    for remainder in remainders:
        local(remainder).div_(2)  # Torch 2.9's own arithmetic mislabels strided shards.
    groups = [slice(None)] if scope == "global" else [slice(i, i + 1) for i in range(len(tensors))]
    balls = []
    for own in groups:
        entries, carries = sum(map(torch.numel, tensors[own])), [0.5] * len(tensors[own])
        ball = Ball(tensors[own], size * entries, remainders[own], carries, scope == "row")
        balls.append(ball._replace(floors=[20] * len(carries)) if "floors" in target else ball)
    project_in_place(balls, p, **options)
    return tensors + remainders


def in_place_results(mesh):
    tensors = [torch.randn(shape, dtype=torch.float64) for shape in ((40, 50), (21, 33), (3, 9))]
    results = {}
    for kind, points in (("distinct", tensors), ("tied", [(2 * t).round() for t in tensors])):
        for target in TARGETS:
            expected = projected([point.clone() for point in points], target)
            for layout, placements in LAYOUTS.items():
                if kind == "distinct" or layout == "mixed":
                    pairs = zip(points, placements, strict=True)
                    found = projected([spread(t, mesh, own) for t, own in pairs], target)
                    results[kind, target, layout] = list(map(whole, found)), expected
    sharded = [spread(t, mesh, own) for t, own in zip(tensors, LAYOUTS["mixed"], strict=True)]
    for structured in (False, True):
        measured = (measure_rows(own, 0.5, structured) for own in (sharded, tensors))
        results["measured", structured] = [[tuple(rows) for rows in own] for own in measured]
    return results


def traffic(mesh):
    """The collectives and the longest message, for few and for many tensors of 60,000 entries."""
    found = {}
    for target in ("gamma", "count global", "count row", "count structured"):
        for count in (2, 6):
            tensors = [torch.randn(200, 300) for _ in range(count)]
            tensors[0].fill_(1)
            with watched_collectives() as seen:
                projected([spread(t, mesh, [Shard(0)]) for t in tensors], target)
            found[target, count] = seen.collectives, seen.longest / count
    return found


def project_results(mesh):
    y, weight = torch.randn(6, 10, 5, dtype=torch.float64), torch.rand(10, 1).double() + 0.5
    gammas = torch.arange(1.0, 7.0, dtype=torch.float64)

    def with_gradients(point, **options):
        leaves = [t.detach().requires_grad_() for t in (point, gammas, weight)]
        x = project(leaves[0], 0.5, leaves[1], dim=(1, 2), weight=leaves[2], **options)
        assert getattr(x, "placements", None) == getattr(point, "placements", None)
        return [whole(t) for t in (x, *torch.autograd.grad(whole(x).sin().sum(), leaves))]

    results = {}
    for name, placements in (("batch", (Shard(0), Replicate())), ("ball", (Shard(1), Shard(2)))):
        sharded = spread(y, mesh, placements)
        found = with_gradients(sharded, upper=sharded.abs() / 2)
        results["gradients", name] = found, with_gradients(y, upper=y.abs() / 2)
    for i, options in enumerate(
        [
            {"p": 0.5, "gamma": torch.tensor(20.0)},
            {"p": 0.5, "max_norm": 9, "group_dim": (1, 2)},
            {"p": float("inf"), "max_norm": 0.5},
        ]
    ):
        found = project(sharded, dim=None, **options)
        results["one ball", i] = whole(found), project(y, dim=None, **options)
    results["input", "unchanged"] = whole(sharded), y
    return results


def refusals(mesh):
    y = spread(torch.randn(8, 8), mesh, [Shard(0)])
    spoilt = y.clone()
    if dist.get_rank() == 3:
        spoilt.to_local()[0, 0] = torch.nan
    unsummed = DTensor.from_local(torch.ones(3), mesh, [Partial()])
    attempts = {
        "gradient": lambda: project(y.clone().requires_grad_(), 0.5, 1, dim=None).sum().backward(),
        "box": lambda: project(y, 0.5, 1, dim=None, upper=1),
        "partial": lambda: project(unsummed, 0.5, 1),
        "nan": lambda: project_in_place([Ball([y], 1), Ball([spoilt], 1)], 0.5),
    }
    found = {"all nan": whole(project(spoilt, 0.5, 1, dim=None)).isnan().all().item()}
    for name, attempt in attempts.items():
        try:
            attempt()
        except (NotFinite, ValueError, NotImplementedError) as error:
            found[name] = str(error)
    return found


def run_rank(rank, folder):
    dist.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(minutes=5), world_size=4, rank=rank
    )
    torch.manual_seed(0)
    line, square = init_device_mesh("cpu", (4,)), init_device_mesh("cpu", (2, 2))
    pairs = in_place_results(square) | project_results(square)
    results = {"pairs": pairs, "traffic": traffic(line), "refusals": refusals(line)}
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    for name in TARGETS:  # So that the ranks inherit the kernels, and torch's late imports.
        with watched_collectives():
            projected([torch.randn(370, 370)], name)
            projected([torch.randn(370, 370, dtype=torch.float64)], name)
    y = torch.randn(2, 9, dtype=torch.float64, requires_grad=True)
    project(y, 0.5, 1, weight=2, upper=1).sum().backward()
    torch.multiprocessing.start_processes(run_rank, (Path(sys.argv[1]),), 4, start_method="fork")
