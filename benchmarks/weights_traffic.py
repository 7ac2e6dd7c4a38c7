"""Count what one step of `constrain` asks of another device, or of the ranks. Nothing is timed.

python benchmarks/weights_traffic.py            # on the emulated device
python benchmarks/weights_traffic.py --ranks 2  # under FSDP2, with gloo on loopback (Linux)
"""

import argparse
import contextlib
import dataclasses
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_lpball import constrain, lp_cost
from torch_lpball.core.extras import require

P = 0.5
SCOPES: dict[str, dict[str, Any]] = {
    "": {},
    ", global": {"scope": "global"},
    ", row": {"scope": "row"},
    ", structured": {"structured": True},
}


@dataclasses.dataclass
class Traffic:
    collectives: int = 0
    longest: int = 0  # The most numbers in one tensor that was given to a collective.


@contextlib.contextmanager
def watched_collectives() -> Iterator[Traffic]:
    """Count the collectives that reach the dispatcher inside the block."""
    traffic = Traffic()

    class Watcher(TorchDispatchMode):
        def __torch_dispatch__(
            self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if DTensor in types:
                return NotImplemented  # A DTensor comes back as its plain operations.
            if "c10d" in operator.namespace and "all" in operator.__name__:
                sizes = [leaf.numel() for leaf in tree_leaves(args) if isinstance(leaf, Tensor)]
                traffic.collectives += 1
                traffic.longest = max(traffic.longest, *sizes)
            return operator(*args, **(kwargs or {}))

    with Watcher():
        yield traffic


def resnet(quick: bool) -> nn.Module:
    torch.manual_seed(0)
    model = require("torchvision", "examples").models.resnet18()
    return model.layer1[0] if quick else model


def matrices(model: nn.Module) -> list[Tensor]:
    return [weight for weight in model.parameters() if weight.ndim >= 2]


def cases(model: nn.Module, sparsity: float, share: float) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each scope under `sparsity`, and under a gamma that is `share` of its balls' mean cost."""
    rows = [weight.detach().flatten(1) for weight in matrices(model)]
    for name, options in SCOPES.items():
        yield f"sparsity{name}", options | {"sparsity": sparsity}
    for name, options in SCOPES.items():
        units = [row.norm(dim=1) if "structured" in options else row for row in rows]
        balls = {"global": 1, "row": sum(map(len, rows))}.get(options.get("scope", ""), len(rows))
        cost = sum(lp_cost(unit, P, dim=None).item() for unit in units)
        yield f"gamma{name}", options | {"gamma": share * cost / balls}


def constrained_step(model: nn.Module, options: dict[str, Any]) -> Callable[[], Any]:
    """Without gradients, a step is the projection alone. This one's remainders are in use."""
    optimizer = torch.optim.SGD(model.parameters())
    start = [weight.detach().clone() for weight in matrices(model)]
    constrain(optimizer, P, **options)
    optimizer.step()
    with torch.no_grad():
        for weight, values in zip(matrices(model), start, strict=True):
            weight.copy_(values)
    return optimizer.step


def on_device(quick: bool) -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from emulated import counted, emulated_device

    print(
        "| Case | Nonzeros | Calls for each tensor | Waits | Bytes to the host / weights' bytes |"
    )
    print("|---|---:|---:|---:|---:|")
    with emulated_device(float64=False) as device:
        for name, options in cases(resnet(quick), sparsity=0.99, share=0.02):
            model = resnet(quick).to(device)
            step, weights = constrained_step(model, options), matrices(model)
            with counted() as counts:
                step()
            entries = sum(map(torch.numel, weights))
            kept = sum(weight.count_nonzero().item() for weight in weights) / entries
            work = f"{counts.calls / len(weights):.0f} | {counts.waits}"
            print(f"| {name} | {kept:.1%} | {work} | {counts.bytes_to_host / (4 * entries):.4f} |")


def _number_in(file: str, field: str) -> int:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self", file).read_text())[0])


def on_rank(rank: int, ranks: int, folder: str, quick: bool) -> None:
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo", Path(folder, "store").as_uri(), world_size=ranks, rank=rank)
    mesh = dist.device_mesh.init_device_mesh("cpu", (ranks,))
    if rank == 0:
        print(
            "| Case | Collectives | Sent, MB | Extra memory at the peak, MB |\n|---|---:|---:|---:|"
        )
    for name, options in cases(resnet(quick), sparsity=0.9, share=0.15):
        step = constrained_step(fully_shard(resnet(quick), mesh=mesh), options)
        Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak.
        written, resident = _number_in("io", "wchar"), _number_in("status", "VmRSS")
        with watched_collectives() as traffic:
            step()
        peak = (_number_in("status", "VmHWM") - resident) * 1024
        worst = torch.tensor([_number_in("io", "wchar") - written, peak]) / 1e6
        dist.all_reduce(worst, dist.ReduceOp.MAX)
        if rank == 0:
            print(
                f"| {name} | {traffic.collectives} | {worst[0]:.2f} | {worst[1]:.1f} |", flush=True
            )
    dist.destroy_process_group()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ranks", type=int, help="shard the model over this many processes")
    parser.add_argument("--quick", action="store_true", help="two small tensors")
    args = parser.parse_args(argv)
    if args.ranks is None:
        return on_device(args.quick)
    # Freed memory goes back to the system at once, so that the peak shows all that a step takes.
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo", "MALLOC_MMAP_THRESHOLD_": "65536"}
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(on_rank, (args.ranks, folder, args.quick), args.ranks)


if __name__ == "__main__":
    main()
