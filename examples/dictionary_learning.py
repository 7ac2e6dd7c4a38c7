"""Add noise to a photograph, learn atoms from the noisy patches, and denoise it with them."""

import time
import warnings
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import torch
from _pictures import (
    PATCH,
    STRIDE,
    add_noise,
    cut,
    load_photograph,
    noise_level,
    paste,
    photograph_parser,
    psnr,
    show_image,
    show_patches,
)
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import orthogonal_mp_gram

from torch_lpball import learn_dictionary, sparse_code

ATOMS = 144


def with_lp_ball(patches: np.ndarray, noise: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Atoms, and each patch's code in the smallest ball that leaves only `noise` unexplained."""
    atoms = learn_dictionary(patches, ATOMS, p=0.5, noise=noise, steps=steps, progress=True)
    return atoms, sparse_code(patches, atoms, p=0.5, noise=noise, refit=True, search_steps=20)


def with_sklearn(patches: np.ndarray, noise: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Lasso dictionary learning on as many batches, then matching pursuit down to `noise`."""
    learner = MiniBatchDictionaryLearning(
        ATOMS, alpha=0.4 * noise, fit_algorithm="cd", random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # It warns patch by patch.
        for batch in np.random.default_rng(0).integers(len(patches), size=(steps, 256)):
            learner.partial_fit(patches[batch].astype(np.float64))
    atoms = learner.components_
    energy = np.square(patches).sum(axis=1)
    codes = orthogonal_mp_gram(
        atoms @ atoms.T, atoms @ patches.T, tol=noise**2, norms_squared=energy
    )
    return atoms, codes.T


def main(argv: Sequence[str] | None = None) -> None:
    parser = photograph_parser(__doc__, "dictionary_learning.png")
    parser.add_argument("--sigma", type=noise_level, default="25", help="in grey levels of 255")
    options = parser.parse_args(argv)
    clean = load_photograph(options, multiple_of=STRIDE)
    noisy = add_noise(clean, options.sigma)

    patches = cut(torch.from_numpy(noisy))
    means = patches.mean(dim=1, keepdim=True)
    details = (patches - means).numpy()
    noise = 1.1 * options.sigma * PATCH  # A little above the 2-norm of a patch of pure noise.
    busy = np.linalg.norm(details, axis=1) > noise  # The others are flat: their mean will do.
    if busy.sum() < 2:
        raise SystemExit("the image has no detail above the noise: lower --sigma")

    figure, axes = plt.subplots(2, 3, figsize=(10.5, 7.4), layout="constrained")
    show_image(axes[0, 0], noisy, f"noisy: {psnr(clean, noisy):.2f} dB")
    show_image(axes[1, 0], clean, "original")
    print(f"noisy: {psnr(clean, noisy):.2f} dB")
    for column, (name, method) in enumerate(
        [("lp ball", with_lp_ball), ("scikit-learn", with_sklearn)], start=1
    ):
        began = time.perf_counter()
        atoms, codes = method(details[busy], noise, steps=1 if options.quick else 200)
        seconds = time.perf_counter() - began
        fitted = np.zeros_like(details)
        fitted[busy] = codes @ atoms
        denoised = paste(torch.from_numpy(fitted) + means, torch.Size(clean.shape)).numpy()
        title = f"{name}: {psnr(clean, denoised):.2f} dB"
        print(f"{title}, {np.count_nonzero(codes) / len(codes):.2f} atoms a patch, {seconds:.1f} s")
        show_image(axes[0, column], denoised, title)
        show_patches(axes[1, column], atoms, f"{name}: atoms")
    figure.savefig(options.output, dpi=90)
    plt.close(figure)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
