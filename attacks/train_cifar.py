"""Train the small CIFAR-10 classifier, or harden it by adversarial training.

python attacks/train_cifar.py --data cifar10 --download
python attacks/train_cifar.py --data cifar10 --adversarial --out hardened.pt
"""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_lpball import attacks
from torch_lpball.cifar import SmallNet, load_dataset, load_model
from torch_lpball.core.extras import require

BATCH_SIZE = 256
MAX_SHIFT = 2

Adversary = Callable[[nn.Module, Tensor, Tensor], Tensor]


class NormalisedMuon(torch.optim.Optimizer):
    """Muon for kernels that feed a batch norm: orthogonalised Nesterov steps at a fixed norm.

    `torch.optim.Muon` takes no convolution kernels, and its bfloat16 is slow on most CPUs.
    """

    def __init__(self, kernels: Iterable[Tensor], lr: float, momentum: float = 0.7) -> None:
        super().__init__(kernels, {"lr": lr, "momentum": momentum})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for kernel in group["params"]:
                velocity = self.state[kernel].setdefault("velocity", torch.zeros_like(kernel))
                velocity.mul_(group["momentum"]).add_(kernel.grad)
                direction = orthogonalise((kernel.grad + group["momentum"] * velocity).flatten(1))
                kernel.mul_(len(kernel) ** 0.5 / kernel.norm())
                kernel.sub_(direction.view(kernel.shape), alpha=group["lr"])


def orthogonalise(matrix: Tensor) -> Tensor:
    """Push a wide matrix's singular values towards 1, by Muon's Newton-Schulz polynomial."""
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(3):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


def augment(images: Tensor, epoch: int, indices: Tensor) -> Tensor:
    """Shift each image at random, and mirror it in every other epoch."""
    size = images.shape[-1]
    padded = F.pad(images / 255, [MAX_SHIFT] * 4, mode="reflect")
    crops = padded.unfold(2, size, 1).unfold(3, size, 1)
    top, left = torch.randint(2 * MAX_SHIFT + 1, (2, len(images)))
    shifted = crops[torch.arange(len(images)), :, top, left]
    mirrored = (indices + epoch) % 2 == 1
    return torch.where(mirrored[:, None, None, None], shifted.flip(-1), shifted)


def attack_half(model: nn.Module, images: Tensor, labels: Tensor, **settings: float) -> Tensor:
    """Replace half of the batch by adversarial images. The clean half preserves accuracy."""
    half = len(images) // 2
    result = attacks.pgd(model, images[:half], labels[:half], **settings)
    return torch.cat([result.adversarial, images[half:]])


def train(
    model: nn.Module,
    images: Tensor,
    labels: Tensor,
    epochs: int,
    lr: float,
    adversary: Adversary | None = None,
) -> None:
    """Train in place, with learning rates that fall linearly to zero."""
    kernels = [weight for weight in model.parameters() if weight.ndim == 4]
    others = [weight for weight in model.parameters() if weight.ndim != 4]
    optimizers = [
        NormalisedMuon(kernels, lr),
        torch.optim.SGD(others, 2 * lr, momentum=0.9, nesterov=True, weight_decay=1e-4),
    ]
    steps = epochs * -(-len(images) // BATCH_SIZE)
    schedules = [torch.optim.lr_scheduler.LinearLR(each, 1.0, 0.0, steps) for each in optimizers]
    model.train()
    for epoch in range(epochs):
        started, correct = time.perf_counter(), 0
        for indices in torch.randperm(len(images)).split(BATCH_SIZE):
            batch = augment(images[indices], epoch, indices)
            if adversary:
                batch = adversary(model, batch, labels[indices])
            logits = model(batch)
            model.zero_grad()
            F.cross_entropy(logits, labels[indices], label_smoothing=0.1).backward()
            for stepper in optimizers + schedules:
                stepper.step()
            correct += int((logits.argmax(1) == labels[indices]).sum())
        print(
            f"epoch {epoch + 1}/{epochs}: training accuracy {correct / len(images):.1%}, "
            f"{time.perf_counter() - started:.0f} s",
            flush=True,
        )


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    model.eval()
    predictions = torch.cat([model(batch / 255).argmax(1) for batch in images.split(BATCH_SIZE)])
    return float((predictions == labels).float().mean())


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--data", type=Path, help="train/ and test/ class folders, or a torchvision CIFAR-10 root")
    add("--download", action="store_true", help="fetch the official CIFAR-10 into --data")
    add("--out", type=Path, default=Path("small_net.pt"), help="a new file (default: %(default)s)")
    add("--epochs", type=int, help="default: 20, or 4 with --adversarial")
    add("--lr", type=float, help="default: 0.05, or 0.02 with --adversarial")
    add("--seed", type=int, default=0)
    add("--quick", action="store_true", help="a trial: one epoch on Foolbox's 20 images")
    add = parser.add_argument_group("adversarial training").add_argument
    add("--adversarial", action="store_true", help="fine-tune the shipped model against pgd")
    add("--p", type=float, default=0.5, help="default: %(default)s")
    add("--gamma", type=float, default=8.0, help="default: %(default)s")
    add("--steps", type=int, default=2, help="default: %(default)s")
    options = parser.parse_args(argv)

    epochs, lr = (4, 0.02) if options.adversarial else (20, 0.05)
    parser.set_defaults(epochs=1 if options.quick else epochs, lr=lr)
    options = parser.parse_args(argv)
    if options.quick == (options.data is not None) or (options.quick and options.download):
        parser.error("give --data (with --download if it is empty), or else --quick")
    if options.epochs < 1 or not options.lr > 0:
        parser.error(f"--epochs and --lr must be positive, got {options.epochs} and {options.lr}")
    if options.out.exists() or not options.out.parent.is_dir():
        parser.error(f"--out {options.out} must be a new file in a folder that exists")
    return options


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    try:
        if options.download:
            require("torchvision.datasets", "attacks").CIFAR10(options.data, download=True)
        training, test = load_dataset(options.data, train=True), load_dataset(options.data)
    except (ValueError, OSError, ModuleNotFoundError) as error:
        raise SystemExit(f"error: {error}") from None

    torch.manual_seed(options.seed)
    if options.adversarial:
        model = load_model()
        adversary = partial(attack_half, p=options.p, gamma=options.gamma, steps=options.steps)
    else:
        model, adversary = SmallNet(), None
    train(model, *training, options.epochs, options.lr, adversary)

    unfinished = options.out.with_name(f".{options.out.name}.partial")
    torch.save(model.state_dict(), unfinished)
    unfinished.replace(options.out)
    if torch.equal(training[0], test[0]):
        print(f"saved {options.out}; the data has no test split to measure it on")
    else:
        print(f"saved {options.out}; test accuracy {accuracy(model, *test):.2%}")


if __name__ == "__main__":
    main()
