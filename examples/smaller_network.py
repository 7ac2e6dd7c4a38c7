"""Drop whole filters with `structured=True`, then cut them out of the network with Torch-Pruning.

python examples/smaller_network.py
"""

import argparse
import copy
import io
import statistics
import time

import torch
import torch_pruning
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torch_lpball

BATCH_SIZE = 64
SPARSITY = 0.6


def block(inputs: int, outputs: int, stride: int) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())


def kept_filters(convolution: nn.Conv2d) -> Tensor:
    return convolution.weight.flatten(1).any(dim=1)


def train(images: Tensor, labels: Tensor, width: int, steps: int) -> nn.Sequential:
    blocks = nn.Sequential(block(1, width, 1), block(width, 2 * width, 2))
    blocks.append(block(2 * width, 2 * width, 1))
    model = nn.Sequential(blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(2 * width, 10))
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    # The last layer is left out, since its rows are the classes.
    constraint = torch_lpball.constrain(
        optimizer, p=0.5, sparsity=SPARSITY, structured=True, ramp_steps=steps // 3, params=blocks
    )

    for step, batch in enumerate(torch.randint(len(images), (steps, BATCH_SIZE))):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimizer.step()
        schedule.step()
        if step == 2 * steps // 3:
            constraint.freeze()
        if step >= 2 * steps // 3:
            # A dropped filter's channel is a constant. Made zero, it can be cut out unnoticed.
            for convolution, norm, _ in blocks:
                for tensor in (norm.weight, norm.bias):
                    tensor.data *= kept_filters(convolution)
    return model.eval()


def cut_out_dropped_filters(model: nn.Sequential, example: Tensor) -> nn.Sequential:
    small = copy.deepcopy(model)
    graph = torch_pruning.DependencyGraph().build_dependency(small, example_inputs=example)
    dropped = {layer: (~kept_filters(layer)).nonzero().flatten().tolist() for layer, *_ in small[0]}
    for layer, filters in dropped.items():
        # The group also holds the filters' norms, and the next layer's inputs.
        graph.get_pruning_group(layer, torch_pruning.prune_conv_out_channels, filters).prune()
    return small


def file_size(model: nn.Module) -> int:
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    return file.tell()


@torch.no_grad()
def latency(model: nn.Module, images: Tensor, repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        model(images)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a narrow network, for a few steps")
    width, steps, repeats = (5, 9, 1) if parser.parse_args(argv).quick else (40, 300, 101)

    torch.manual_seed(0)
    pixels, digits = load_digits(return_X_y=True)
    pixels = pixels.astype("float32").reshape(-1, 1, 8, 8) / 16
    split = train_test_split(pixels, digits, stratify=digits, random_state=0)
    images, test_images, labels, test_labels = map(torch.as_tensor, split)

    sparse = train(images, labels, width, steps)
    small = cut_out_dropped_filters(sparse, images[:1])

    print(
        f"| Network | Parameters | File, kB | Time for {len(test_images)} images, ms | Accuracy |"
    )
    print("|---|---|---|---|---|")
    for name, model in {"with zeros": sparse, "cut": small}.items():
        count = sum(tensor.numel() for tensor in model.parameters())
        size, seconds = file_size(model), latency(model, test_images, repeats)
        accuracy = (model(test_images).argmax(dim=1) == test_labels).float().mean()
        print(f"| {name} | {count} | {size / 1e3:.0f} | {seconds * 1e3:.1f} | {accuracy:.1%} |")
    change = (small(test_images) - sparse(test_images)).abs().max()
    print(f"Cutting changes no logit by more than {change:.1e}")


if __name__ == "__main__":
    main()
