"""The command line."""

import argparse
import codecs
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_lpball import __version__

MAX_SIDE = 2048
DEFAULT_GAMMA = 4.0
DEFAULT_STEPS = {"pgd": 100, "min_cost": 100, "random_search": 1000, "ensemble": 3000}
COUNT_QUERIES = ("random_search", "ensemble")  # The others count gradient steps.

_DESCRIPTION = """\
Attack an image classifier with sparse perturbations, whose cost is
sum(|change| ** p) for pixel values in [0, 1]."""
_EXAMPLES = """\
examples:
  a small CIFAR-10 model on 20 test images, offline:
    lpball-attack
  one photo, and a model by name:
    lpball-attack photo.jpg --model timm:resnet18.a1_in1k
  your own model, on class folders:
    lpball-attack --data photos --model nets.py:build --weights net.pt
  labels in a table, and budgets of 1, 5 and 20 whole pixels:
    lpball-attack --data photos --labels labels.csv --model net.pt2 \\
        --pixels --p 0 --gamma 1 5 20 --attack ensemble"""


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


class _Numbers(argparse.Action):
    """Takes one or more numbers, and hands on the images that follow them."""

    def __init__(self, number: Callable[[str], float], **options: Any) -> None:
        super().__init__(nargs="+", **options)
        self._number = number

    def __call__(self, _: Any, options: argparse.Namespace, texts: Any, __: Any = None) -> None:
        numbers: list[float] = []
        for position, text in enumerate(texts):
            try:
                numbers.append(self._number(text))
            except argparse.ArgumentTypeError as error:
                if not numbers or not os.path.exists(text):
                    raise argparse.ArgumentError(self, str(error)) from None
                options.after_numbers += tuple(map(Path, texts[position:]))
                break
        setattr(options, self.dest, numbers)


def _encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is unknown; try cp1252 or shift_jis") from None
    return codecs.lookup(name).name


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read and check the options, and fill in the defaults that depend on the attack."""
    parser = _Parser(
        prog="lpball-attack",
        usage="%(prog)s [IMAGE ...] [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.set_defaults(after_numbers=())
    _add_attack_options(parser.add_argument_group("attack").add_argument)
    _add_image_options(parser.add_argument_group("images").add_argument)
    _add_model_options(parser.add_argument_group("model").add_argument)
    _add_run_options(parser.add_argument_group("run").add_argument)
    options = parser.parse_intermixed_args(argv)

    options.images = [*options.images, *options.after_numbers]
    if options.images and options.data:
        parser.error(
            f"give the images either by themselves or as --data, got {options.images[0]} too"
        )
    if options.labels and options.no_labels:
        parser.error("--labels and --no-labels exclude each other")
    if options.label_column and not options.labels:
        parser.error("--label-column needs --labels")
    if options.attack == "min_cost" and options.gamma is not None:
        parser.error("min_cost finds each image's own budget: leave out --gamma")
    if options.attack != "min_cost":
        options.gamma = sorted(set(options.gamma or [DEFAULT_GAMMA]))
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
        "random_search needs no gradients, ensemble is the strongest",
    )
    add("--p", type=_within(float, 0), default=0.5, help="the exponent (default: %(default)s)")
    add(
        "--gamma",
        action=_Numbers,
        number=_within(float, 0),
        help=f"the budget, or several (default: {DEFAULT_GAMMA:g})",
    )
    add(
        "--pixels",
        action="store_true",
        help="charge for whole pixels, not for each channel: --p 0 then counts pixels",
    )
    add(
        "--steps",
        "--queries",
        type=_within(int, 1),
        metavar="N",
        help="gradient steps (default: {pgd}), or queries for random_search "
        "({random_search}) and ensemble ({ensemble})".format(**DEFAULT_STEPS),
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
    add("images", type=Path, nargs="*", metavar="IMAGE", help="image files, or what --data takes")
    add(
        "--data",
        type=Path,
        metavar="PATH",
        help="a folder of class folders or of images, an .npz file, or a torchvision CIFAR-10 root",
    )
    add("--labels", type=Path, metavar="FILE", help="a CSV of file names and their labels")
    add("--label-column", metavar="NAME", help="its column of labels: heading, or number from 1")
    add("--no-labels", action="store_true", help="attack the model's own predictions")
    add(
        "--limit",
        type=_within(int, 1),
        metavar="N",
        help="take only N files, from all classes in turns",
    )
    add("--classes", type=Path, metavar="FILE", help="the model's class names: lines, or JSON")
    add(
        "--class-order",
        choices=["index", "sorted", "from-one"],
        help="whether labels are indices, are numbered as in ImageFolder, or count from 1 "
        "(default: as the model's predictions show)",
    )
    add("--encoding", type=_encoding, help="of --labels and --classes, if they are not in Unicode")
    add(
        "--size",
        action=_Numbers,
        number=_within(int, 1, MAX_SIDE),
        metavar="PIXELS",
        help="scale and crop to this side, or height and width (default: the model's if known, "
        "else the first image's)",
    )
    add(
        "--crop",
        type=_within(float, 0.1, 1),
        metavar="SHARE",
        help="keep this share of the shorter side, such as 0.875 (default: the model's, else 1)",
    )
    add(
        "--interpolation",
        choices=["nearest", "bilinear", "bicubic", "lanczos", "box", "hamming"],
        metavar="FILTER",
        help="%(choices)s (default: the model's, else bicubic)",
    )
    add("--grey", action="store_true", help="give the model one channel, not RGB")


def _add_model_options(add: Callable[..., object]) -> None:
    add(
        "--model",
        help="timm:NAME, hf:NAME, torchvision:NAME, module:factory, file.py:factory, or a file "
        "from torch.export or TorchScript",
    )
    add("--weights", type=Path, metavar="FILE", help="a state_dict, checkpoint or safetensors file")
    add(
        "--mean",
        action=_Numbers,
        number=_within(float, 0, 255),
        help="subtracted from each channel",
    )
    add("--std", action=_Numbers, number=_within(float, 1e-6), help="then divides each channel")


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
