"""Run this package's attacks beside other libraries' on correctly classified CIFAR-10 images.

Every success and cost is recomputed from the images that an attack returns. The peers need
installing first: see peers.py. For any other attack, `--export` the images, attack them elsewhere,
and `--score` the saved result.
"""

import argparse
import hashlib
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
import torch
from scoring import Outcome, draw_curves, table, together
from torch import Tensor, nn

from torch_lpball import attacks
from torch_lpball.cifar import load_dataset, load_model

BATCH_SIZE = 100
CACHE_VERSION = 1
MINIMISERS = ("min_cost", "sigma-zero", "FMN", "PDPGD")  # The others stop at a first success.
PEER_SLACK = 1e-4  # Other libraries keep to a budget only as far as float32 adds up.

Attack = Callable[[nn.Module, Tensor, Tensor, int], Tensor]


def ours(attack: Callable[..., attacks.AttackResult], effort: str, **options: object) -> Attack:
    def run(model: nn.Module, images: Tensor, labels: Tensor, steps: int) -> Tensor:
        return attack(model, images, labels, **options, **{effort: steps}).adversarial

    return run


class Threat(NamedTuple):
    p: float = 0.5
    gamma: float = 4.0
    pixels: bool = False


def our_attacks(threat: Threat) -> dict[str, tuple[Attack, int]]:
    """Each attack, with its number of steps or queries."""
    groups = {"group_dim": 1} if threat.pixels else {}
    budget = {"p": threat.p, "gamma": threat.gamma, **groups}
    cheapest = partial(ours, attacks.min_cost, "steps", **groups)
    return {
        "pgd": (ours(attacks.pgd, "steps", **budget), 100),
        "pgd-long": (ours(attacks.pgd, "steps", **budget), 1000),
        "pgd-paper": (ours(attacks.pgd, "steps", **budget, init="paper"), 100),
        "min_cost-p0.5": (cheapest(p=0.5), 100),
        "min_cost-p0-short": (cheapest(p=0), 100),
        "min_cost-p1-short": (cheapest(p=1), 100),
        "min_cost-p0": (cheapest(p=0), 1000),
        "min_cost-p1": (cheapest(p=1), 1000),
        "random_search": (ours(attacks.random_search, "queries", **budget), 1000),
        "ensemble": (ours(attacks.ensemble, "queries", **budget), 3000),
    }


def peer_attacks(threat: Threat) -> dict[str, tuple[Attack, int]]:
    apgd = partial(peers.l1_apgd, gamma=threat.gamma)
    return {
        "sigma-zero": (peers.sigma_zero, 1000),
        "FMN-l0": (partial(peers.fmn, norm=0), 1000),
        "FMN-l1": (partial(peers.fmn, norm=1), 1000),
        "PDPGD-l2_3": (peers.pdpgd, 1000),
        "OnePixel-1": (partial(peers.one_pixel, pixels=1), 1000),
        "OnePixel-2": (partial(peers.one_pixel, pixels=2), 1000),
        "l1-APGD": (apgd, 100),
        "l1-APGD-ce": (partial(apgd, loss_function="ce", use_large_reps=True), 100),
    }


@torch.no_grad()
def predict(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(batch).argmax(1) for batch in images.split(BATCH_SIZE)])


def correctly_classified(model: nn.Module, data: Path | None, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` test images that the model gets right."""
    pixels, labels = load_dataset(data, limit=4 * count)
    images = pixels / 255
    chosen = (predict(model, images) == labels).nonzero()[:count, 0]
    if len(chosen) < count:
        sys.exit(
            f"only {len(chosen)} images are classified correctly: give --data, or fewer --images"
        )
    return images[chosen], labels[chosen]


def run(
    name: str, attack: Attack, steps: int, job: tuple[nn.Module, Tensor, Tensor], cache: Path | None
) -> Tensor:
    """The images that an attack returns, from the cache if it has them."""
    (model, images, labels), digest = job, hashlib.sha256()
    for tensor in (images, labels, *model.state_dict().values()):
        digest.update(tensor.numpy().tobytes())
    file = cache and cache / f"{name}-{steps}-{digest.hexdigest()[:12]}.pt"
    if file and file.exists():
        return torch.load(file, weights_only=True)["adversarial"]

    print(f"running {name}", file=sys.stderr, flush=True)
    torch.manual_seed(0)
    batches = zip(images.split(BATCH_SIZE), labels.split(BATCH_SIZE), strict=True)
    adversarial = torch.cat([attack(model, x.clone(), y, steps) for x, y in batches])
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        save({"version": CACHE_VERSION, "adversarial": adversarial}, file)
    return adversarial


def save(contents: dict[str, object], file: Path) -> None:
    unfinished = file.with_name(f".{file.name}.partial")
    torch.save(contents, unfinished)
    unfinished.replace(file)


def read_images(path: Path, like: Tensor) -> Tensor:
    """An attack's images: a `.npy` array, or a saved tensor, alone or as `"adversarial"`."""
    try:
        saved = (
            np.load(path) if path.suffix == ".npy" else torch.load(path, "cpu", weights_only=True)
        )
        images = torch.as_tensor(saved["adversarial"] if isinstance(saved, dict) else saved)
    except Exception as error:  # Each reader fails in its own ways.
        sys.exit(f"cannot read images from {path}: {type(error).__name__}: {error}")
    if images.shape != like.shape:
        sys.exit(
            f"{path} has shape {tuple(images.shape)}, but the images of --export have "
            f"{tuple(like.shape)}: give the same --data, --weights and --images"
        )
    images = images / 255 if images.dtype == torch.uint8 else images.detach().to(like.dtype)
    if not (images.min() >= 0 and images.max() <= 1):
        sys.exit(f"{path} holds values outside [0, 1]: undo any normalisation, and clip")
    return images


def parse(argv: list[str] | None) -> argparse.Namespace:
    names = [*our_attacks(Threat()), *peer_attacks(Threat())]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="class folders or a CIFAR-10 root (default: Foolbox's samples)")
    add("--weights", type=Path, help="from train_cifar.py (default: the shipped model)")
    add("--images", type=int, default=200, help="how many correctly classified images to attack")
    add("--p", type=float, default=Threat().p, help="default: %(default)s")
    add("--gamma", type=float, default=Threat().gamma, help="default: %(default)s")
    add("--pixels", action="store_true", help="count whole pixels, and not single values")
    add("--attacks", nargs="+", choices=names, metavar="NAME", help=f"of {', '.join(names)}")
    add("--export", type=Path, help="save the clean images and their labels to this new file")
    add("--score", type=Path, nargs="+", default=[], help="files of any attack's images")
    add("--cache", type=Path, help="keep returned images here; delete a file to run it again")
    add("--curves", type=Path, help="draw the robustness curves to this picture")
    add("--quick", action="store_true", help="4 images, few steps, and no peers unless named")
    options = parser.parse_args(argv)
    if options.images < 1:
        parser.error(f"--images must be at least 1, got {options.images}")
    if options.export and (options.export.exists() or not options.export.parent.is_dir()):
        parser.error(f"--export {options.export} must be a new file in a folder that exists")
    if options.attacks is None and not (options.export or options.score):
        options.attacks = list(our_attacks(Threat())) if options.quick else names
    return options


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    threat = Threat(options.p, options.gamma, options.pixels)
    model = load_model(options.weights).requires_grad_(False)
    images, labels = correctly_classified(
        model, options.data, 4 if options.quick else options.images
    )
    if options.export:
        save({"images": images, "labels": labels}, options.export)

    def judged(name: str, steps: int | None, adversarial: Tensor) -> Outcome:
        valid = ((adversarial >= 0) & (adversarial <= 1)).flatten(1).all(1)
        success = valid & (predict(model, adversarial) != labels)
        changes = adversarial.double() - images
        changes = (changes.norm(dim=1) if threat.pixels else changes).flatten(1)
        minimises = steps is not None and name.startswith(MINIMISERS)
        outcome = Outcome(name, steps, minimises, changes, success)
        return (
            outcome if steps and name in our_attacks(threat) else replace(outcome, slack=PEER_SLACK)
        )

    scored = [judged(path.stem, None, read_images(path, images)) for path in options.score]
    outcomes, cache = [], options.cache
    if cache and threat != Threat():
        cache /= f"p{threat.p:g}-gamma{threat.gamma:g}{'-pixels' * threat.pixels}"
    for name in options.attacks or []:
        attack, steps = (our_attacks(threat) | peer_attacks(threat))[name]
        steps //= 50 if options.quick else 1
        outcomes.append(
            judged(name, steps, run(name, attack, steps, (model, images, labels), cache))
        )
    outcomes += [*scored, together(scored, threat.p)] if len(scored) > 1 else scored
    if outcomes:
        print(table(outcomes, threat.p, threat.gamma))
    if outcomes and options.curves:
        draw_curves(outcomes, threat.p, threat.gamma, options.curves)


if __name__ == "__main__":
    main()
