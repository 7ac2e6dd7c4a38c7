"""Time `constrain`'s work after a step on ResNet-18's weights, against the AdamW step itself.

    python benchmarks/weights_speed.py

Each case trains on fresh random gradients, so the support keeps changing and the carried remainder
is live. The projection's time is that of the whole hook, checks and copies included.
"""

import argparse
import statistics
import time
from typing import Any

import torch
from torch import Tensor, nn

from torch_lpball import constrain, lp_cost
from torch_lpball.core.extras import require

P = 0.5
WARM_UP_STEPS = 3


def resnet_weights(quick: bool) -> list[Tensor]:
    model = require("torchvision", "examples").models.resnet18()
    return [weight.detach() for weight in model.parameters() if weight.ndim >= 2][
        : 3 if quick else None
    ]


def time_steps(
    initial: list[Tensor], steps: int, fused: bool = False, share: float = 0, **options: Any
) -> tuple[float, float, float]:
    """The median seconds of AdamW and of the projection, and the share of zeros at the end.

    With `share`, each tensor's gamma is that share of its cost, or their sum in one global ball.
    """
    weights = [nn.Parameter(weight.clone()) for weight in initial]
    optimizer = torch.optim.AdamW(weights, lr=1e-4, fused=fused or None)
    marks = []
    optimizer.register_step_post_hook(lambda *_: marks.append(time.perf_counter()))
    if not share:
        constrain(optimizer, P, **options)
    elif options.get("scope") == "global":
        constrain(optimizer, P, share * sum(lp_cost(w, P, dim=None) for w in initial), **options)
    else:
        for weight in weights:
            constrain(optimizer, P, share * lp_cost(weight, P, dim=None), params=weight)

    adamw, projection = [], []
    for weight in weights:
        weight.grad = torch.empty_like(weight)
    for _ in range(WARM_UP_STEPS + steps):
        for weight in weights:
            weight.grad.uniform_(-1, 1)
        started = time.perf_counter()
        optimizer.step()
        projection.append(time.perf_counter() - marks[-1])
        adamw.append(marks[-1] - started)
    zeros = sum(int((weight == 0).sum()) for weight in weights) / sum(map(torch.numel, weights))
    return statistics.median(adamw[-steps:]), statistics.median(projection[-steps:]), zeros


CASES: dict[str, dict[str, Any]] = {
    "sparsity=0.9": {"sparsity": 0.9},
    "sparsity=0.98": {"sparsity": 0.98},
    "sparsity=0.5": {"sparsity": 0.5},
    "sparsity=0.9, global": {"sparsity": 0.9, "scope": "global"},
    "sparsity=0.9, row": {"sparsity": 0.9, "scope": "row"},
    "sparsity=0.9, structured": {"sparsity": 0.9, "structured": True},
    "gamma at 15 % of the cost": {"share": 0.15},
    "gamma at 15 %, global": {"share": 0.15, "scope": "global"},
    "sparsity=0.9, global, ramp done": {"sparsity": 0.9, "scope": "global", "ramp_steps": 2},
    "sparsity=0.9, fused AdamW": {"sparsity": 0.9, "fused": True},
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=9, help="timed steps for each case")
    parser.add_argument("--quick", action="store_true", help="three small tensors, one step")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    initial = resnet_weights(args.quick)
    print(f"{sum(map(torch.numel, initial)):,} weights, p = {P}, {torch.get_num_threads()} threads")
    print("| Case | Zeros | AdamW, ms | Projection, ms | Ratio |\n|---|---|---|---|---|")
    for name, options in CASES.items():
        adamw, projection, zeros = time_steps(initial, 1 if args.quick else args.steps, **options)
        times = f"{adamw * 1e3:.0f} | {projection * 1e3:.0f} | {projection / adamw:.2f}"
        print(f"| {name} | {zeros:.1%} | {times} |", flush=True)


if __name__ == "__main__":
    main()
