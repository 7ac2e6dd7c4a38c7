"""How many sparse signals are recovered from Gaussian measurements, beside OMP and basis pursuit.

A signal has 256 entries, of which some are Gaussian and the rest zero. It is recovered if the
estimate from 100 measurements has a relative error under 1 %.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import linprog
from sklearn.linear_model import orthogonal_mp

from torch_lpball import lp_cost, recover, sparse_code

MEASUREMENTS, ENTRIES = 100, 256
SIGNALS_A_MATRIX = 25


def draw_problem(
    nonzeros: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian dictionary with unit atoms, and `count` codes."""
    dictionary = rng.standard_normal((ENTRIES, MEASUREMENTS))
    codes = rng.standard_normal((count, ENTRIES)) * (np.arange(ENTRIES) < nonzeros)
    unit_atoms = dictionary / np.linalg.norm(dictionary, axis=1, keepdims=True)
    return unit_atoms, rng.permuted(codes, axis=1)


def basis_pursuit(signal: np.ndarray, dictionary: np.ndarray) -> np.ndarray:
    """The exact fit of least l1 norm, as a linear program over positive and negative parts."""
    both_signs = np.vstack([dictionary, -dictionary]).T
    parts = linprog(np.ones(2 * ENTRIES), A_eq=both_signs, b_eq=signal, options={"presolve": False})
    return parts.x[:ENTRIES] - parts.x[ENTRIES:]


def methods(
    dictionary: np.ndarray, truth: np.ndarray, p: float
) -> dict[str, Callable[[], np.ndarray]]:
    """Each method, given the measurements and only what its name says of the truth."""
    signals = truth @ dictionary
    count, matrix = np.count_nonzero(truth[0]), torch.from_numpy(dictionary)
    return {
        "lp ball, true gamma": lambda: sparse_code(signals, dictionary, p, lp_cost(truth, p)),
        "lp ball, noise=1e-6": lambda: sparse_code(signals, dictionary, p, noise=1e-6),
        "the same, from the operator alone": lambda: recover(
            signals, lambda x: x @ matrix, p, noise=1e-6, start=0 * truth
        ),
        "OMP, true count": lambda: orthogonal_mp(dictionary.T, signals.T, n_nonzero_coefs=count).T,
        "basis pursuit": lambda: np.stack([basis_pursuit(row, dictionary) for row in signals]),
    }


def recovered(nonzeros: int, signals: int, p: float, seed: int) -> dict[str, int]:
    """How many of `signals` each method recovers."""
    rng = np.random.default_rng([seed, nonzeros])
    counts: dict[str, int] = {}
    for first in range(0, signals, SIGNALS_A_MATRIX):
        dictionary, truth = draw_problem(nonzeros, min(SIGNALS_A_MATRIX, signals - first), rng)
        for name, method in methods(dictionary, truth, p).items():
            errors = np.linalg.norm(method() - truth, axis=1) / np.linalg.norm(truth, axis=1)
            counts[name] = counts.get(name, 0) + int((errors < 0.01).sum())
    return counts


def draw_curves(results: dict[int, dict[str, int]], signals: int, p: float, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    for name, marker in zip(next(iter(results.values())), "osx^v", strict=True):
        shares = [100 * counts[name] / signals for counts in results.values()]
        axes.plot(list(results), shares, marker=marker, label=name)
    axes.set(xlabel="nonzeros", ylabel="signals recovered (%)")
    axes.set_title(f"{MEASUREMENTS} measurements of {ENTRIES} entries, p = {p}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left", fontsize="x-small")
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nonzeros", type=int, nargs="+", default=range(18, 67, 6))
    parser.add_argument("--signals", type=int, default=100, help="for each number of nonzeros")
    parser.add_argument("--p", type=float, default=0.5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default="coding_recovery.png")
    parser.add_argument("--quick", action="store_true", help="two signals with 10 nonzeros")
    options = parser.parse_args(argv)
    if options.quick:
        options.nonzeros, options.signals = [10], 2

    print(f"signals recovered, of {options.signals}")
    results = {}
    for nonzeros in options.nonzeros:
        counts = results[nonzeros] = recovered(nonzeros, options.signals, options.p, options.seed)
        print(f"{nonzeros} nonzeros | " + " | ".join(f"{name}: {n}" for name, n in counts.items()))
    draw_curves(results, options.signals, options.p, options.output)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
