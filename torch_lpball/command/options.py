"""The command line."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

MAX_SIDE = 2048
DEFAULT_GAMMA = 4.0
DEFAULT_STEPS = {"pgd": 100, "min_cost": 100, "random_search": 1000}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see --help)")


def _within(kind: type, low: float, high: float = math.inf) -> Callable[[str], float]:
    """An argument type for finite numbers from `low` to `high`."""
    noun = "a whole number" if kind is int else "a number"
    expected = f"of at least {low}" if high == math.inf else f"from {low} to {high}"

    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high or value == math.inf:
            raise argparse.ArgumentTypeError(f"must be {noun} {expected}, got {text!r}")
        return value

    return convert


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read and check the options, and fill in the defaults that depend on the attack."""
    parser = _Parser(
        prog="lpball-attack",
        description="Attack an image classifier with sparse perturbations, whose cost is "
        "sum(|change| ** p) for pixel values in [0, 1]. With no options, attack a small CIFAR-10 "
        "model on 20 test images.",
        allow_abbrev=False,
    )
    _add_attack_options(parser.add_argument_group("attack").add_argument)
    _add_image_options(parser.add_argument_group("images").add_argument)
    _add_model_options(parser.add_argument_group("model").add_argument)
    _add_run_options(parser.add_argument_group("run").add_argument)
    options = parser.parse_args(argv)

    if options.attack == "min_cost" and options.gamma is not None:
        parser.error("min_cost finds each image's own budget: leave out --gamma")
    if options.attack != "min_cost" and options.gamma is None:
        options.gamma = DEFAULT_GAMMA
    if options.steps is None:
        options.steps = DEFAULT_STEPS[options.attack]
    if options.size and len(options.size) > 2:
        parser.error(f"--size takes a side, or a height and a width, got {options.size}")
    if options.model is None and (options.mean or options.std):
        parser.error("--mean and --std need --model: the built-in model normalises by itself")
    return options


def _add_attack_options(add: Callable[..., object]) -> None:
    add(
        "--attack",
        type=lambda name: name.replace("-", "_"),
        choices=list(DEFAULT_STEPS),
        default="pgd",
        help="pgd (the default) has a fixed budget, min_cost finds the cheapest perturbation, "
        "random_search needs no gradients",
    )
    add("--p", type=_within(float, 0), default=0.5, help="the exponent (default: %(default)s)")
    add("--gamma", type=_within(float, 0), help=f"the budget (default: {DEFAULT_GAMMA:g})")
    add(
        "--steps",
        "--queries",
        type=_within(int, 1),
        metavar="N",
        help="gradient steps (default: {pgd}), or queries for random_search "
        "(default: {random_search})".format(**DEFAULT_STEPS),
    )
    add("--target", metavar="CLASS", help="count only this prediction as success: name or index")
    add(
        "--init",
        choices=["dual", "paper"],
        default="dual",
        help="how each projection starts (default: %(default)s)",
    )
    add("--seed", type=_within(int, 0, 2**63 - 1), default=0, help="(default: %(default)s)")


def _add_image_options(add: Callable[..., object]) -> None:
    add("--data", type=Path, metavar="DIR", help="class folders, or a torchvision CIFAR-10 root")
    add(
        "--limit",
        type=_within(int, 1),
        metavar="N",
        help="take only N files, from all classes in turns",
    )
    add("--classes", type=Path, metavar="FILE", help="the model's class names, one a line")
    add(
        "--size",
        type=_within(int, 1, MAX_SIDE),
        nargs="+",
        metavar="PIXELS",
        help="scale and crop to this side, or height and width (default: the model's if known, "
        "else the first image's)",
    )
    add("--grey", action="store_true", help="give the model one channel, not RGB")


def _add_model_options(add: Callable[..., object]) -> None:
    add("--model", help="module:factory, file.py:factory, or a torch.export file (.pt2)")
    add("--weights", type=Path, metavar="FILE", help="a state_dict to load into the model")
    add("--mean", type=_within(float, 0, 255), nargs="+", help="subtracted from each channel")
    add("--std", type=_within(float, 1e-6), nargs="+", help="then divides each channel")


def _add_run_options(add: Callable[..., object]) -> None:
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to save; an unfinished run there is resumed (default: a new lpball-run-N)",
    )
    add("--device", default="cpu", help="(default: %(default)s)")
    add(
        "--batch-size",
        type=_within(int, 1),
        default=64,
        metavar="N",
        help="images at a time in each process (default: %(default)s)",
    )
