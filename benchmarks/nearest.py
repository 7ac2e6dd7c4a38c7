"""With weights or a box: `exact=True` beside exhaustive search, and the default beside both."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from speed_tools import paired, print_table

from torch_lpball import project, solve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import excess, image_rows, nearest_point, wild_rows

SAME = 1e-9
Row = list[str | float]


def small(count: int) -> Iterator[Row]:
    """Rows of up to 7 entries whose numbers span up to six decades, beside exhaustive search"""
    y, p, gamma, weight, lower, upper = rows = wild_rows(count, seed=1)
    best = torch.stack([nearest_point(*row) for row in zip(*rows, strict=True)])
    yield ["Search", "Rows", "Nearest", "Converged", "Gap too small", "Worst excess"]
    for name, exact in (("default", False), ("`exact=True`", True)):
        found = solve(y, p, gamma, weight=weight, lower=lower, upper=upper, exact=exact)
        relative = excess(found.x, best, y)
        above = ((best - found.x) * ((y - found.x) + (y - best))).sum(1) / 2
        counts = relative <= SAME, found.converged, found.gap < above
        yield [name, f"{count:,}", *(f"{int(c.sum()):,}" for c in counts), relative.max().item()]


def images(count: int) -> Iterator[Row]:
    """Gaussian steps from 8-bit images of 3,072 values, p = 0.5 and gamma 4"""
    yield ["Noise", "Closed", "Time of `exact`, in sorts", "Default: nearest", "Mean", "Worst"]
    for noise in (0.16, 0.4, 1):
        y, lower, upper = image_rows(count, noise, seed=1)
        search = partial(project, y, 0.5, 4, lower=lower, upper=upper, exact=True)
        sorts = paired(search, lambda y=y: y.abs().sort(dim=-1), pairs=3)
        y, box = y.double(), {"lower": lower, "upper": upper}
        best = solve(y, 0.5, 4, exact=True, **box)
        reached, most = ((x * (y - x / 2)).sum(1) for x in (project(y, 0.5, 4, **box), best.x))
        share = reached / most
        closed, nearest = (rows.double().mean() for rows in (best.converged, share >= 1 - SAME))
        decrease = f"{share.mean():.4%}", f"{share.min():.2%}"
        yield [noise, f"{closed:.1%}", sorts, f"{nearest:.1%}", *decrease]


def main(argv: list[str] | None = None) -> None:
    tables = {"small": (small, 20_000), "images": (images, 1024)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--quick", action="store_true", help="four rows, to check the program")
    options = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "exact=True reached")  # The tables count those rows.
        for table, count in map(tables.get, options.tables):
            print_table(table.__doc__, table(4 if options.quick else count))


if __name__ == "__main__":
    main()
