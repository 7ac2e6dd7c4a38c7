"""Keep pycma's evolution strategy within an lp budget, with `project_perturbation`.

pycma knows nothing of the budget. It proposes a few strong changes to a NumPy image, and every
proposal is projected before the model sees it. `random_search` gets as many queries, to compare.
"""

import argparse
from pathlib import Path

import cma
import numpy as np
import torch

from torch_lpball.attacks import project_perturbation, random_search
from torch_lpball.cifar import CLASSES, load_dataset, load_model

P, GAMMA = 0.5, 4.0
CHANGES, POPULATION, GENERATIONS = 5, 20, 5
PUSH = 10  # Far past the bounds, so that the projection spends the whole budget on long moves.
MODEL = load_model()


def predict(images: np.ndarray) -> np.ndarray:
    """The black box: NHWC images in, probabilities out."""
    with torch.no_grad():
        return MODEL(torch.from_numpy(images).permute(0, 3, 1, 2)).softmax(1).numpy()


def decode(genes: np.ndarray, image: np.ndarray) -> np.ndarray:
    """A change is a row, a column and a colour. The projection picks the channels that pay."""
    rows, columns = ((0.5 + genes[..., :2] / 4) % 1 * image.shape[:2]).astype(int).T
    candidates = np.repeat(image[None], len(genes), axis=0)
    candidates[np.arange(len(genes)), rows, columns] += PUSH * genes[..., 2:].swapaxes(0, 1)
    return project_perturbation(candidates, image, P, GAMMA, levels=256)


def attack(image: np.ndarray, label: int, queries: int) -> np.ndarray:
    """Search for an 8-bit image within budget on which the true class is not the likeliest."""
    best, least = np.zeros((CHANGES, 5)), np.inf
    for generation in range(queries // POPULATION):
        turn, age = divmod(generation, GENERATIONS)
        if age == 0:  # One change is searched afresh, and the others stay.
            options = {"popsize": POPULATION, "CMA_mu": 2, "seed": 1 + turn, "verbose": -9}
            strategy = cma.CMAEvolutionStrategy(np.zeros(5), 1.0, options)
        genes = np.repeat(best[None], POPULATION, axis=0)
        genes[:, turn % CHANGES] = proposals = strategy.ask()
        scores = np.log(predict(decode(genes, image)) + 1e-30)
        margins = scores[:, label] - np.delete(scores, label, axis=1).max(axis=1)
        strategy.tell(proposals, margins.tolist())
        if margins.min() < least:
            best, least = genes[margins.argmin()], margins.min()
        if least < 0:
            break
    return decode(best[None], image)[0]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="test images (default: Foolbox's 20 samples)")
    parser.add_argument("--images", type=int, default=20, help="how many to read")
    parser.add_argument("--quick", action="store_true", help="two images and a short search")
    options = parser.parse_args(argv)
    count, queries = (2, 60) if options.quick else (options.images, 1000)

    pixels, labels = load_dataset(options.data, limit=count)
    right = MODEL(pixels / 255).argmax(1) == labels
    inputs, labels, fooled = pixels[right] / 255, labels[right], 0
    for image, label in zip(inputs.permute(0, 2, 3, 1).numpy(), labels.tolist(), strict=True):
        adversarial = attack(image, label, queries)
        after, cost = predict(adversarial[None]).argmax(), (np.abs(adversarial - image) ** P).sum()
        print(f"{CLASSES[label]:>10} -> {CLASSES[after]:<10} cost {cost:.3f}")
        fooled += after != label
    ours = random_search(MODEL, inputs, labels, P, GAMMA, queries=queries, levels=256)
    print(f"of {len(inputs)} images, pycma fooled {fooled} and random_search {ours.success.sum()}")


if __name__ == "__main__":
    main()
