"""Compare `constrain` with Feather and with gradual magnitude pruning, on CIFAR-10.

    python benchmarks/weights_accuracy.py --data cifar10 --cache runs

Every run fine-tunes the same small dense network for the same steps, under one global sparsity over
its convolutions and its head. Each method gets the same tuning trials, on a seed of their own, and
judged on a fifth of the training images that no training sees.
"""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from weights_methods import METHODS, Dense

from torch_lpball.cifar import load_dataset

BATCH_SIZE = 64
LAYERS = ((3, 24, 2), (24, 32, 2), (32, 64, 2), (64, 96, 1))  # Inputs, outputs and stride.
SPARSITIES = (0.9, 0.95, 0.98)
DENSE_RATE, DENSE_LENGTH = 0.004, 3  # The dense start trains three times as long as a run.
CACHE_VERSION = 2

# Searched one after another, each from the best so far. The first value is the starting one.
TUNED = {"lr": (0.005, 0.0025, 0.01, 0.02), "ramp": (0.5, 0.3)}
TUNING_SPARSITY, TUNING_SEED = 0.95, 100

Split = tuple[Tensor, Tensor]
Scores = dict[str, float]


@dataclass(frozen=True)
class Run:
    method: str
    steps: int
    lr: float = TUNED["lr"][0]
    ramp: float = TUNED["ramp"][0]  # The share of the steps spent tightening.
    sparsity: float = TUNING_SPARSITY
    seed: int = TUNING_SEED


def network() -> nn.Module:
    model = nn.Sequential()
    for inputs, outputs, stride in LAYERS:
        convolution = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        model.extend([convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)])
    model.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(LAYERS[-1][1], 10)])
    return model.to(memory_format=torch.channels_last)


def normalised(images: Tensor) -> Tensor:
    return images.to(torch.float32, memory_format=torch.channels_last).sub_(120).div_(64)


def train(run: Run, start: dict[str, Tensor] | None, splits: dict[str, Split]) -> dict[str, Any]:
    torch.manual_seed(run.seed)
    model = network()
    if start is not None:
        model.load_state_dict(start)
    ramp_steps = max(1, round(run.ramp * run.steps))
    method = METHODS.get(run.method, Dense)(model, run.lr, run.sparsity, ramp_steps)
    schedule = torch.optim.lr_scheduler.LinearLR(method.optimizer, 1, 0, run.steps)

    images, labels = splits["training"]
    epochs = run.steps * BATCH_SIZE // len(images) + 1
    order = torch.cat([torch.randperm(len(images)) for _ in range(epochs)])
    for number, batch in enumerate(order.split(BATCH_SIZE)[: run.steps], start=1):
        model.zero_grad()
        nn.functional.cross_entropy(model(normalised(images[batch])), labels[batch]).backward()
        method.step(number)
        schedule.step()

    scores = {name: accuracy(model, *splits[name]) for name in ("validation", "test")}
    weights = torch.cat([layer.weight.flatten() for layer in method.layers])
    scores["zeros"] = 100 * (weights == 0).float().mean().item()
    return scores | {"model": model.state_dict()} if start is None else scores


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    model.eval()
    predictions = torch.cat([model(normalised(batch)).argmax(dim=1) for batch in images.split(250)])
    return 100 * (predictions == labels).float().mean().item()


def cached(
    folder: Path | None, run: Run, start: dict[str, Tensor] | None, splits: dict[str, Split]
) -> dict[str, Any]:
    """The outcome of `run`, from `folder` if it has been finished before on the same data."""
    if folder is None:
        return train(run, start, splits)
    checksum = int(splits["test"][0].sum())
    path = folder / f"{'_'.join(map(str, (f'v{CACHE_VERSION}', checksum, *astuple(run))))}.pt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        torch.save(train(run, start, splits), draft)
        draft.replace(path)
    return torch.load(path, weights_only=True)


def tune(best: Run, score: Callable[[Run], Scores]) -> Run:
    for name, values in TUNED.items():
        results = {v: score(replace(best, **{name: v}))["validation"] for v in values}
        best = replace(best, **{name: max(results, key=results.__getitem__)})
        tried = (f"{value}: {result:.1f}" for value, result in results.items())
        print(f"{best.method}, validation accuracy by {name}: {', '.join(tried)}", flush=True)
    return best


def summarise(runs: list[Scores]) -> str:
    accuracies = [run["test"] for run in runs]
    spread = f" ± {statistics.stdev(accuracies):.1f}" if len(runs) > 1 else ""
    return f"{statistics.mean(accuracies):.1f}{spread} ({runs[0]['zeros']:.1f} % zeros)"


def load_splits(root: Path | None) -> dict[str, Split]:
    test = load_dataset(root)
    images, labels = test if root is None else load_dataset(root, train=True)
    cut = len(images) * 4 // 5
    return {
        "training": (images[:cut], labels[:cut]),
        "validation": (images[cut:], labels[cut:]),
        "test": test,
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--data", type=Path, help="a CIFAR-10 folder, as load_dataset reads it")
    source.add_argument("--quick", action="store_true", help="two steps on twenty sample images")
    parser.add_argument("--steps", type=int, default=800, help="steps in each run")
    parser.add_argument("--seeds", type=int, default=3, help="seeds at each sparsity")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps finished runs")
    args = parser.parse_args(argv)
    steps, seeds = (2, 1) if args.quick else (args.steps, args.seeds)

    splits = load_splits(args.data)
    dense = cached(args.cache, Run("dense", DENSE_LENGTH * steps, DENSE_RATE), None, splits)
    score = cache(lambda run: cached(args.cache, run, dense["model"], splits))
    tuned = [Run(method, steps) for method in args.methods]
    if not args.quick:
        tuned = [tune(run, score) for run in tuned]

    print(f"\nTest accuracy in %; dense {dense['test']:.1f}")
    for best in tuned:
        cells = [
            summarise([score(replace(best, sparsity=sparsity, seed=seed)) for seed in range(seeds)])
            for sparsity in SPARSITIES
        ]
        print(f"| {best.method} | {best.lr}, {best.ramp:.0%} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
