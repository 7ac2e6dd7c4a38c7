"""Reconstruct a 256 x 256 image from a quarter of its Fourier samples, with wavelet sparsity.

`recover` and PyLops's l1 solver get the same operator as two functions, and neither forms a matrix.
Each has one setting, which the same search tunes against the clean image.
"""

import time
from collections.abc import Callable, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pywt
from _pictures import load_photograph, photograph_parser, psnr, show_image
from scipy import fft
from scipy.optimize import minimize_scalar
from skimage.transform import resize

from torch_lpball import recover

MODE = "periodization"  # The one in which the transform is orthogonal.
LEVELS, SHARE, NOISE = 4, 0.25, 0.005


class Scanner:
    """From an image's wavelet coefficients to some of its Fourier samples, and back."""

    def __init__(self, side: int, wavelet: str) -> None:
        self._wavelet = wavelet
        rows, columns = np.meshgrid(*[fft.fftfreq(side)] * 2)
        # Low frequencies hold most of the energy, so they are likelier to be sampled.
        turn = np.random.default_rng(0).exponential(size=rows.shape) * np.hypot(rows, columns) ** 2
        self.sampled = turn < np.quantile(turn, SHARE)
        self._bands = self._transform(rows)[1]

    def _transform(self, image: np.ndarray) -> tuple[np.ndarray, list]:
        return pywt.coeffs_to_array(pywt.wavedec2(image, self._wavelet, MODE, LEVELS))

    def image(self, coefficients: np.ndarray) -> np.ndarray:
        square = np.reshape(coefficients, self.sampled.shape)
        return pywt.waverec2(
            pywt.array_to_coeffs(square, self._bands, "wavedec2"), self._wavelet, MODE
        )

    def measure(self, image: np.ndarray) -> np.ndarray:
        """The real and imaginary parts of the samples, side by side."""
        return fft.fft2(image, norm="ortho")[self.sampled].view(np.float64)

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        return self.measure(self.image(coefficients))

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(self.sampled.shape, complex)
        spectrum[self.sampled] = np.ascontiguousarray(samples).view(complex)
        return self._transform(fft.ifft2(spectrum, norm="ortho").real)[0].ravel()


def with_lp_ball(scanner: Scanner, samples: np.ndarray, noise: float, p: float) -> np.ndarray:
    return recover(
        samples[None],  # A batch of one.
        lambda batch: scanner.forward(batch[0].numpy())[None],
        p,
        noise=noise,
        adjoint=lambda batch: scanner.adjoint(batch[0].numpy())[None],
        search_steps=100,
        tol=1e-3,
    )[0]


def with_l1(scanner: Scanner, samples: np.ndarray, penalty: float) -> np.ndarray:
    shape = len(samples), scanner.sampled.size
    operator = pylops.FunctionOperator(scanner.forward, scanner.adjoint, *shape)
    return pylops.optimization.sparsity.fista(operator, samples, niter=300, eps=penalty, alpha=1)[0]


def tuned(
    method: Callable[[float], np.ndarray], guess: float, clean: np.ndarray, trials: int
) -> np.ndarray:
    """The best image that `method` gives for a setting within a factor of three of `guess`."""
    images = []

    def loss(exponent: float) -> float:
        images.append(method(guess * 10**exponent))
        return -psnr(clean, images[-1])

    minimize_scalar(loss, bounds=(-0.5, 0.5), options={"maxiter": trials, "xatol": 0.03})
    return max(images, key=lambda image: psnr(clean, image))


def main(argv: Sequence[str] | None = None) -> None:
    parser = photograph_parser(__doc__, "fourier_reconstruction.png", "shepp_logan_phantom")
    orthogonal = [name for family in ("haar", "db", "sym") for name in pywt.wavelist(family)]
    parser.add_argument("--wavelet", choices=orthogonal, default="haar", metavar="NAME")
    parser.add_argument("--p", type=float, default=0.7, help="default: %(default)s")
    options = parser.parse_args(argv)
    photograph, side = load_photograph(options), 128 if options.quick else 256
    clean = resize(photograph[: min(photograph.shape), : min(photograph.shape)], (side, side))
    scanner, clean = Scanner(side, options.wavelet), clean.astype(float)
    samples = scanner.measure(clean)
    samples += NOISE * np.random.default_rng(1).standard_normal(len(samples))

    results = {"zeros for the rest": scanner.image(scanner.adjoint(samples))}
    methods = {
        "l1, PyLops": (lambda s: with_l1(scanner, samples, s), NOISE),
        f"lp ball, p = {options.p}": (
            lambda s: with_lp_ball(scanner, samples, s, options.p),
            1.5 * NOISE * len(samples) ** 0.5,
        ),
    }
    for name, (solve, guess) in methods.items():
        began, trials = time.perf_counter(), 1 if options.quick else 6
        results[name] = tuned(lambda s, solve=solve: scanner.image(solve(s)), guess, clean, trials)
        print(f"{name}: tuned in {time.perf_counter() - began:.0f} s")

    figure, axes = plt.subplots(2, 2, figsize=(7.4, 7.6), layout="constrained")
    show_image(axes[0, 0], fft.fftshift(scanner.sampled), "the Fourier samples")
    for panel, (name, image) in zip(axes.flat[1:], results.items(), strict=True):
        print(title := f"{name}: {psnr(clean, image):.2f} dB")
        show_image(panel, image, title)
    figure.savefig(options.output, dpi=90)
    plt.close(figure)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
