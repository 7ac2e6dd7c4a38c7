"""Coding many 8 x 8 patches of a photograph, beside scikit-learn's OMP and SPAMS's.

SPAMS is left out unless it is installed: `pip install spams-bin`.
"""

import argparse
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from coding_dictionary import P, patches_of
from sklearn.linear_model import orthogonal_mp_gram
from speed_tools import median_seconds, paired, peak_extra_memory, print_table

from torch_lpball import learn_dictionary, lp_cost, sparse_code

ATOMS, NOISE = 256, 0.25
Row = list[str | float]


def by_sklearn(patches: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    gram, energy = atoms @ atoms.T, np.square(patches).sum(axis=1)
    return orthogonal_mp_gram(gram, atoms @ patches.T, tol=NOISE**2, norms_squared=energy).T


def by_spams(patches: np.ndarray, atoms: np.ndarray) -> object:
    """Its result is a sparse matrix, and is timed as that."""
    import spams

    return spams.omp(patches.T, atoms.T, eps=NOISE**2, numThreads=torch.get_num_threads()).T


def coders() -> dict[str, Callable[[np.ndarray, np.ndarray], object]]:
    found = {"`sparse_code`": partial(sparse_code, p=P, noise=NOISE), "scikit-learn": by_sklearn}
    return found | ({"SPAMS": by_spams} if importlib.util.find_spec("spams") else {})


def against_peers(patches: np.ndarray, atoms: np.ndarray, runs: int) -> Iterator[Row]:
    yield ["Coder", "Type", "Milliseconds", "Time over ours", "Nonzeros", "Cost"]
    for dtype in (np.float32, np.float64):
        given = patches.astype(dtype), atoms.astype(dtype)
        ours = partial(sparse_code, *given, P, noise=NOISE)
        for name, coder in coders().items():
            call = partial(coder, *given)
            codes = call()
            codes = codes if isinstance(codes, np.ndarray) else codes.toarray()
            sizes = [float(lp_cost(codes, p).mean()) for p in (0, P)]
            times = 1e3 * median_seconds(call, runs), paired(call, ours, runs)
            yield [name, dtype.__name__, *times, *sizes]


def growth(patches: np.ndarray, atoms: np.ndarray, runs: int) -> Iterator[Row]:
    yield ["Signals", "Microseconds each", "Peak memory beyond the codes, MB"]
    for copies in (1, 10):
        signals = np.tile(patches, (copies, 1))
        call = partial(sparse_code, signals, atoms, P, noise=NOISE)
        each, result = median_seconds(call, runs) / len(signals), call().nbytes
        yield [f"{len(signals):,}", 1e6 * each, max(peak_extra_memory(call) - result, 0) / 1e6]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", default="camera", help="one of scikit-image's photographs")
    parser.add_argument("--quick", action="store_true", help="few patches and steps")
    options = parser.parse_args(argv)
    count, steps, runs = (30, 2, 1) if options.quick else (10_000, 200, 3)

    # A patch within the noise needs no atom, and the peers would give it one.
    patches = patches_of([options.image], 20 * count, seed=0)
    patches = patches[np.linalg.norm(patches, axis=1) > NOISE][:count]
    atoms = learn_dictionary(patches, ATOMS, P, noise=NOISE, steps=steps)
    print_table(f"{len(patches):,} patches, noise {NOISE}", against_peers(patches, atoms, runs))
    print_table("More signals", growth(patches, atoms, runs))


if __name__ == "__main__":
    main()
