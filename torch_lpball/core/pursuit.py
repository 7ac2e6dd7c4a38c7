"""What sparse coding asks of the compiled greedy start, and what it gets back."""

from typing import NamedTuple

from torch import Tensor

NEGLIGIBLE = 1e-12  # What float64 leaves uncertain, in the code or the residual of a unit signal.


class Pursuit(NamedTuple):
    """Real signals to be coded, on the host. Bounds are for `signals / lengths` in `atoms`.

    Attributes:
        rows: The signals to code. None of them is zero.
        signals: Shape `(samples, features)`, and zero where they were not observed.
        observed: Booleans of that shape, or None if all were.
        lengths: The 2-norm of each signal, in float64.
        atoms: Shape `(atoms, features)`, in float64.
        scale: What the caller's atoms were divided by.
        weight: The price of each atom in the cost.
        p: The ball's exponent, below 1.
        noise: For each signal, the residual that is small enough.
        gamma: For each signal, the size of the ball; or None to seek the smallest one.
        positive: Whether no entry may be negative.
        exchange: Whether to go on from the greedy choice by adding and dropping atoms.
        refit: Whether to finish with least squares on the chosen atoms.
        tol: A code has settled when a step moves it by less than this fraction of its length.
        max_iter: The most steps that settling may take.
    """

    rows: Tensor
    signals: Tensor
    observed: Tensor | None
    lengths: Tensor
    atoms: Tensor
    scale: Tensor
    weight: Tensor
    p: float
    noise: Tensor
    gamma: Tensor | None
    positive: bool
    exchange: bool
    refit: bool
    tol: float
    max_iter: int


class Pursued(NamedTuple):
    """For each of the rows, its nonzeros and its relative residual: inf if no code settled."""

    nonzeros: Tensor
    residual: Tensor
