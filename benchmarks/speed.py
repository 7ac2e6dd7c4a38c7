"""The projection's speed and memory, as medians of paired runs beside a sort."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from speed_peers import l1_projections
from speed_tools import (
    Call,
    first_call_seconds,
    median_seconds,
    paired,
    peak_extra_memory,
    print_table,
    seconds_of,
)
from torch import Tensor

from torch_lpball import backend, lp_cost, project, solve

SHARES = (0.01, 0.5)
Row = list[str | float]


class Bench:
    """One run. `--quick` shrinks every size, to check the program rather than to measure."""

    def __init__(self, quick: bool, picture: Path) -> None:
        self.quick, self.picture = quick, picture
        self.ratio = partial(paired, pairs=1 if quick else 7)
        self.seconds = partial(median_seconds, runs=1 if quick else 5)
        self.shapes = [(4, 300)] if quick else [(256, 3072), (1, 1_000_000), (4096, 256)]

    def over_sort(self, call: Call, y: Tensor) -> float:
        return self.ratio(call, _sort(y))

    def gaussian(self) -> Iterator[Row]:
        """Gaussian float32: time over that of `y.abs().sort(dim=-1)`"""
        exponents = (0.2, 0.5, 0.7, 0.9)
        yield ["Work", "Share", *(f"p = {p}" for p in exponents)]
        for y in map(torch.randn, self.shapes):
            for share in SHARES:
                ratios = [self.over_sort(_at_share(y, p, share), y) for p in exponents]
                yield [_size(y), f"{share:.0%}", *ratios]

    def yardsticks(self) -> Iterator[Row]:
        """Other work on the same input: time over the sort's"""
        yield ["Work", "The sort, ms", "NumPy's sort", "`y.abs().pow(0.3).sum(-1)`", "A copy"]
        for y in map(torch.randn, self.shapes):
            calls = (lambda y=y: np.sort(np.abs(y.numpy())), lambda y=y: y.abs().pow(0.3).sum(-1))
            ratios = [self.over_sort(call, y) for call in (*calls, y.clone)]
            yield [_size(y), 1e3 * self.seconds(_sort(y)), *ratios]

    def loops(self) -> Iterator[Row]:
        """Inside a loop, y ~ N(0, 0.04): time over the sort's"""
        y, image = 0.2 * torch.randn(self.shapes[0]), torch.rand(self.shapes[0])
        box, leaf = {"lower": -image, "upper": 1 - image}, y.clone().requires_grad_()
        pixels = {name: bound.view(len(y), 3, -1) for name, bound in (box | {"y": y}).items()}

        def in_torch(p: float) -> None:
            with backend("torch"):
                project(y, p, 10.0)

        cases: dict[str, Callable[[float], object]] = {
            "image box, gamma 4": lambda p: project(y, p, 4.0, **box),
            "the same, `exact=True`": lambda p: project(y, p, 4.0, exact=True, **box),
            "the same, whole pixels": lambda p: project(
                p=p, gamma=4.0, dim=(1, 2), group_dim=1, **pixels
            ),
            "gamma 10, forward and backward": lambda p: torch.autograd.grad(
                project(leaf, p, 10.0), leaf, image
            ),
            "gamma 10, torch back end": in_torch,
            'gamma 10, `init="paper"`': lambda p: project(y, p, 10.0, init="paper"),
        }
        exponents = (0.2, 0.5, 0.9)
        yield [_size(y), *(f"p = {p}" for p in exponents)]
        for name, call in cases.items():
            yield [name, *(self.over_sort(partial(call, p), y) for p in exponents)]

    def calls(self) -> Iterator[Row]:
        """The fixed cost of a call on 1 x 8, p = 0.5"""
        y, image, gamma = torch.randn(1, 8), torch.rand(1, 8), torch.ones(1)
        cube, lower, upper = y.view(1, 2, 4), -image, 1 - image
        plainest = partial(project, y, 0.5, 1.0)
        cases = {
            "numbers only": plainest,
            "`dim=(1, 2)`": partial(project, cube, 0.5, 1.0, dim=(1, 2)),
            "a tensor gamma": partial(project, y, 0.5, gamma),
            "a box": partial(plainest, lower=lower, upper=upper),
        }
        yield ["Arguments", "Microseconds", "Over the first"]
        for name, call in cases.items():
            yield [name, 1e6 * self.seconds(call), self.ratio(call, plainest)]

    def kinds(self) -> Iterator[Row]:
        """Other input, p = 0.5: time over that of Gaussian float32 with as many survivors"""
        kinds: dict[str, Callable[[Tensor, float], Tensor]] = {
            "all equal": lambda y, _: y.sign(),
            "few values": lambda y, _: y.round(),
            "mostly zeros": lambda y, _: y * (torch.rand_like(y) < 0.05),
            "sorted": lambda y, _: y.abs().sort().values,
            "Cauchy": lambda y, _: y / torch.randn_like(y),
            "float64": lambda y, _: y.double(),
            "boundary + noise": lambda y, share: (
                project(y, 0.5, share * lp_cost(y, 0.5)) + 1e-3 * torch.randn_like(y)
            ),
        }
        yield ["Work", "Share", *kinds]
        for gaussian in map(torch.randn, self.shapes):
            for share in SHARES:
                row: Row = [_size(gaussian), f"{share:.0%}"]
                for name, kind in kinds.items():
                    y = kind(gaussian, share)
                    gamma = share * lp_cost(gaussian if "noise" in name else y, 0.5)
                    kept = (project(y, 0.5, gamma) != 0).double().mean().item()
                    usual = _at_share(gaussian, 0.5, _share_that_keeps(kept))
                    row.append(self.ratio(partial(project, y, 0.5, gamma), usual))
                yield row

    def sizes(self) -> Iterator[Row]:
        """One Gaussian float32 row, p = 0.5: milliseconds"""
        import matplotlib.pyplot as plt

        names = ["share 1%", "share 50%", "torch's sort", "NumPy's sort"]
        sizes, times = [10**k for k in range(3, 5 if self.quick else 8)], []
        yield ["Entries", *names]
        for y in map(torch.randn, sizes):
            calls = [*(_at_share(y, 0.5, share) for share in SHARES), _sort(y)]
            times.append([*map(self.seconds, [*calls, lambda y=y: np.sort(np.abs(y.numpy()))])])
            yield [f"{len(y):,}", *(1e3 * time for time in times[-1])]
        figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
        axes.loglog(sizes, times, "o-", label=names)
        axes.set(xlabel="entries in the row", ylabel="seconds", title="Projection, p = 0.5")
        axes.legend()
        figure.savefig(self.picture, dpi=110)
        plt.close(figure)

    def huge(self) -> Iterator[Row]:
        """One Gaussian float32 row, p = 0.5, once"""
        y = torch.randn(10**4 if self.quick else 10**8)
        whole = sum(lp_cost(part, 0.5).item() for part in y.split(10**6))
        yield ["Entries", "Share", "Milliseconds", "Peak extra memory / input"]
        for share in (*SHARES, 0.99):
            call = partial(project, y, 0.5, share * whole)
            extra = peak_extra_memory(call) / y.nbytes
            yield [f"{len(y):,}", f"{share:.0%}", 1e3 * seconds_of(call), extra]

    def peers(self) -> Iterator[Row]:
        """The l1 ball, Gaussian float32: time over the sort's, and largest difference from ours"""
        y = torch.randn(self.shapes[0])
        yield ["Projection", *(f"Share {share:.0%}" for share in SHARES), "Difference"]
        gammas = [share * lp_cost(y, 1) for share in SHARES]
        for name, call in {"ours": lambda y, g: project(y, 1, g), **l1_projections()}.items():
            ratios = [self.over_sort(partial(call, y, gamma), y) for gamma in gammas]
            apart = max((call(y, g) - project(y, 1, g)).abs().max().item() for g in gammas)
            yield [name, *ratios, apart]

    def quality(self) -> Iterator[Row]:
        """How far above the optimum `init="paper"` ends, n = 100, p = 0.5: percent"""
        y = torch.randn(8 if self.quick else 200, 100, dtype=torch.float64)
        cases = {
            "the paper's data, gamma 1": (0.01 + 1e-3 * y, 1.0),
            "Gaussian, share 30%": (y, 0.3 * lp_cost(y, 0.5)),
            "Gaussian, share 99%": (y, 0.99 * lp_cost(y, 0.5)),
        }
        yield ["Input", "Median", "Worst"]
        for name, (y, gamma) in cases.items():
            least = (project(y, 0.5, gamma) - y).square().sum(1) / 2
            above = 100 * solve(y, 0.5, gamma, init="paper").gap / least
            yield [name, above.median().item(), above.max().item()]

    def startup(self) -> Iterator[Row]:
        """Importing the package and projecting once, beyond importing torch: seconds"""
        yield ["Process", "Seconds"]
        yield from zip(("first ever", "a later one"), first_call_seconds(self.quick), strict=False)


def _sort(y: Tensor) -> Call:
    return lambda: y.abs().sort(dim=-1)


def _at_share(y: Tensor, p: float, share: float) -> Call:
    return partial(project, y, p, share * lp_cost(y.double(), p))


def _size(y: Tensor) -> str:
    return " x ".join(f"{size:,}" for size in y.shape)


def _share_that_keeps(kept: float) -> float:
    """The share at which a Gaussian row keeps this fraction of its entries, by bisection."""
    y, low, high = torch.special.ndtri(torch.linspace(0, 1, 20002)[1:-1]), 0.0, 1.0
    whole = lp_cost(y, 0.5).item()
    for _ in range(14):
        share = (low + high) / 2
        too_few = project(y, 0.5, share * whole).count_nonzero() < kept * len(y)
        low, high = (share, high) if too_few else (low, share)
    return share


TABLES = ["gaussian", "yardsticks", "loops", "calls", "kinds", "sizes", "huge", "peers"]
TABLES += ["quality", "startup"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--picture", type=Path, default=Path("time_against_size.png"))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the program")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    bench = Bench(options.quick, options.picture)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for table in (getattr(bench, name) for name in options.tables):
        print_table(table.__doc__, table())


if __name__ == "__main__":
    main()
