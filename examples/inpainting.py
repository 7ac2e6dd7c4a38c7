"""Fill in a photograph that has lost half of its pixels, with atoms learned from what is left."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import torch
from _pictures import (
    STRIDE,
    cut,
    load_photograph,
    paste,
    photograph_parser,
    psnr,
    show_image,
    show_patches,
)
from scipy.interpolate import griddata

from torch_lpball import learn_dictionary, sparse_code

ATOMS, NOISE = 144, 0.08


def inpaint(
    damaged: torch.Tensor, known: torch.Tensor, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The filled image, and the atoms."""
    patches, mask = cut(damaged), cut(known.float()).bool()
    means = (patches * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp(min=1)
    details, ball = patches - means, {"p": 0.5, "noise": NOISE, "mask": mask}
    atoms = learn_dictionary(details, ATOMS, **ball, steps=steps, progress=True)
    fitted = sparse_code(details, atoms, **ball, search_steps=20) @ atoms + means
    return damaged.where(known, paste(fitted, damaged.shape)).numpy(), atoms.numpy()


def main(argv: Sequence[str] | None = None) -> None:
    options = photograph_parser(__doc__, "inpainting.png").parse_args(argv)
    clean = load_photograph(options, multiple_of=STRIDE)
    known = np.random.default_rng(0).random(clean.shape) < 0.5
    damaged = np.where(known, clean, 0)

    steps = 20 if options.quick else 400
    filled, atoms = inpaint(torch.from_numpy(damaged), torch.from_numpy(known), steps)
    everywhere = tuple(np.indices(clean.shape))
    linear = griddata(np.argwhere(known), clean[known], everywhere, fill_value=clean[known].mean())
    results = {"half of the pixels": damaged, "linear interpolation": linear, "lp ball": filled}

    figure, axes = plt.subplots(2, 2, figsize=(7.4, 7.6), layout="constrained")
    show_patches(axes[1, 1], atoms, "atoms learned from the damaged image")
    for panel, (name, image) in zip(axes.flat, results.items(), strict=False):
        print(title := f"{name}: {psnr(clean, image.astype(clean.dtype)):.2f} dB")
        show_image(panel, image, title)
    figure.savefig(options.output, dpi=90)
    plt.close(figure)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
