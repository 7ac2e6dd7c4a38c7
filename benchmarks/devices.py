"""Count what the library asks of another device, on the emulated one. Nothing here is timed.

python benchmarks/devices.py
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from torch_lpball import attacks, project

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from emulated import counted, emulated_device

Work = tuple[str, Tensor, Callable[[], Tensor]]


def projections(device: torch.device) -> Iterator[Work]:
    y, image = (0.3 * torch.randn(256, 3, 1024)).to(device), torch.rand(256, 3, 1024).to(device)
    box = {"dim": (1, 2), "lower": -image, "upper": 1 - image}
    weight, long = (0.5 + torch.rand(1024)).to(device), (0.3 * torch.randn(10**6)).to(device)
    for gamma in (4, 24, 100):
        yield f"256 x 3,072, gamma {gamma}", y, lambda g=gamma: project(y, 0.5, g, dim=(1, 2))
    for gamma in (4, 24, 100):
        yield (
            f"the same in an image box, gamma {gamma}",
            y,
            lambda g=gamma: project(y, 0.5, g, **box),
        )
    yield "box and weights, gamma 4", y, lambda: project(y, 0.5, 4, weight=weight, **box)
    yield "box and groups of 3, gamma 4", y, lambda: project(y, 0.5, 4, group_dim=1, **box)
    yield "1 x 1,000,000, gamma 7,500", long, lambda: project(long, 0.5, 7500)
    x = project(y.requires_grad_(), 0.5, 24, dim=(1, 2))
    yield "backward pass, 256 x 3,072", y, lambda: torch.autograd.grad(x, y, x)[0]


def pgd_step(device: torch.device, steps: int = 100, **threat: float) -> str:
    """The mean over a whole attack on a linear model that is never fooled, less the model's own."""
    images = (torch.randint(256, (8, 3, 32, 32)) / 255).to(device)
    slopes, bias = torch.randn(3072, 10).to(device), (1e3 * torch.eye(10)[0]).to(device)
    with counted() as counts:
        attacks.pgd(lambda x: torch.addmm(bias, x.flatten(1), slopes), images, 0, **threat)
    calls = counts.calls / steps - 2  # One product in each direction.
    sent = counts.bytes_to_host / steps / images.nbytes
    return f"{calls:.0f} | {counts.waits / steps:.1f} | {counts.uploads / steps:.1f} | {sent:.3f}"


def main() -> None:
    torch.manual_seed(0)
    print("| Work | Nonzeros | Calls | Waits | Uploads | Bytes to the host / bytes of `y` |")
    print("|---|---:|---:|---:|---:|---:|")
    with emulated_device(float64=False) as device:
        for name, y, work in projections(device):
            with counted() as counts:
                result = work()
            kept, sent = (result != 0).float().mean().item(), counts.bytes_to_host / y.nbytes
            numbers = f"{counts.calls} | {counts.waits} | {counts.uploads}"
            print(f"| {name} | {kept:.1%} | {numbers} | {sent:.3f} |")
        print(f"| a step of `pgd`, gamma 4 | | {pgd_step(device, p=0.5, gamma=4)} |")
        print(f"| the same, 3 whole pixels | | {pgd_step(device, p=0, gamma=3, group_dim=1)} |")


if __name__ == "__main__":
    main()
