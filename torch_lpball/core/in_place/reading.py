"""The passes that read every entry. Each runs on the kernels if it can, and else in torch."""

import math

import numpy as np
import torch
from torch import Tensor

from ..devices import widest_float
from .host import Array, fetch
from .lines import Lines, Listed, Sheet
from .summary import OFFSET_BITS, Grid, Sums


def tops(lines: Lines) -> Array:
    """Each line's largest magnitude, which is infinite if it holds NaN."""

    def of_sheet(sheet: Sheet) -> Tensor | Array:
        found = sheet.read_on_kernels("tops")
        return sheet.points().abs_().amax(1) if found is None else found

    largest = lines.collect([of_sheet(sheet) for sheet in lines.sheets])
    return np.where(np.isnan(largest), np.inf, largest)


def summarise(lines: Lines, grid: Grid, balls: Array, moments: int) -> Array:
    """The sums of `summary`, with the shape (balls, levels, moments), given each line's ball."""
    sums = Sums(grid, moments)
    for sheet in lines.sheets:
        own = balls[sheet.numbers]
        if not sheet.read_on_kernels(
            "add", own, grid.firsts, grid.shift, OFFSET_BITS, sums.on_host
        ):
            sums.add(sheet.points(), own)
    return sums.total()


def list_between(lines: Lines, lows: Array, highs: Array) -> list[Listed]:
    """Each sheet's entries whose magnitudes lie from their line's low up to its high."""

    def chosen(sheet: Sheet, points: Tensor) -> Tensor:
        low, high = sheet.column(np.stack([lows, highs], 1)).unbind(2)
        magnitudes = points.abs()
        return (magnitudes >= low).logical_and_(magnitudes <= high).view(-1)

    sheets = lines.sheets
    found = [s.read_on_kernels("between", lows[s.numbers], highs[s.numbers]) for s in sheets]
    # Counting first takes one wait in all, where `nonzero` would take one for each sheet.
    rest = [i for i, listed in enumerate(found) if listed is None]
    counts = fetch([chosen(sheets[i], sheets[i].points()).sum() for i in rest])
    for i, count in zip(rest, counts, strict=True):
        points = sheets[i].points()
        running = chosen(sheets[i], points).cumsum(0)
        wanted = torch.arange(1, int(count) + 1, device=points.device)
        at = torch.searchsorted(running, wanted, out_int32=points.numel() < 2**31)
        found[i] = at, points.view(-1).index_select(0, at)

    arrays = fetch([array for pair in found for array in pair])
    return list(map(Listed, arrays[::2], arrays[1::2]))


def ranked(lines: Lines, ranks: Array) -> Array:
    """For each line, the two magnitudes after its `ranks` largest, and how many exceed the first.

    Zeros follow the end of a line.
    """

    def of_sheet(sheet: Sheet) -> list[Tensor | Array]:
        own = ranks[sheet.numbers]
        found = sheet.read_on_kernels("ranked", own)
        if found is not None:
            return list(found)
        magnitudes, needed = sheet.points().abs_(), int(own.max()) + 2
        if needed > sheet.width:
            magnitudes = torch.nn.functional.pad(magnitudes, (0, needed - sheet.width))
        largest = magnitudes.topk(needed).values
        pairs = largest.gather(1, sheet.column(np.stack([ranks, ranks + 1], 1))[:, 0])
        return [pairs, (largest > pairs[:, :1]).sum(1)]

    arrays = fetch([array for sheet in lines.sheets for array in of_sheet(sheet)])
    pairs = zip(arrays[::2], arrays[1::2], strict=True)
    return lines.collect([np.column_stack(pair) for pair in pairs], 3)


def squares(lines: Lines, units: Array) -> Array:
    """Each line's `sum((point / unit)**2)`, to about 1e-12 even on a device without float64."""

    def of_sheet(sheet: Sheet) -> list[Tensor | Array]:
        found = sheet.read_on_kernels("squares", units[sheet.numbers])
        if found is not None:
            return [found]
        if widest_float(sheet.device) == torch.float64:
            return [(sheet.points() / sheet.column(units)).square_().sum(1)]
        return _squares_in_parts(sheet.points().abs_())

    each_sheet = [of_sheet(sheet) for sheet in lines.sheets]
    arrays = iter(fetch([array for results in each_sheet for array in results]))
    totals = []
    for sheet, results in zip(lines.sheets, each_sheet, strict=True):
        total, *parts = (next(arrays).astype(float) for _ in results)
        totals.append(
            (total + parts[0]) * (parts[1] / units[sheet.numbers]) ** 2 if parts else total
        )
    return lines.collect(totals)


def _squares_in_parts(magnitudes: Tensor) -> list[Tensor | Array]:
    """The exact sum of the squares of the leading bits, the small rest, and the step of both."""
    bits = min((62 - magnitudes.shape[1].bit_length()) // 2, 22)
    top = magnitudes.amax(1, keepdim=True).clamp_(min=2.0**-100)
    exponent = top.view(torch.int32) & int(np.float32(math.inf).view(np.int32))
    step = exponent.view(torch.float32).mul_(2.0 ** (1 - bits))
    scaled = magnitudes.div_(step)
    whole, fraction = scaled.long(), scaled.frac()
    return [whole.square().sum(1), scaled.add_(whole).mul_(fraction).sum(1), step[:, 0]]


def costs(lines: Lines, p: float) -> Array:
    """Each line's `sum(|point|**p)` in float64, and its number of nonzeros.

    A device without float64 has to send its entries, unless p is 0.
    """
    sent = [p > 0 and widest_float(sheet.device) != torch.float64 for sheet in lines.sheets]
    pairs = list(zip(lines.sheets, sent, strict=True))
    arrays = fetch([s.points() if whole else _costs(s.points(), p) for s, whole in pairs])
    pairs_on_host = zip(arrays, sent, strict=True)
    each = [_costs(torch.from_numpy(a), p) if whole else a for a, whole in pairs_on_host]
    return lines.collect(each, 2)


def _costs(points: Tensor, p: float) -> Tensor:
    nonzeros = points.count_nonzero(1)
    return torch.stack([points.abs().double().pow_(p).sum(1) if p else nonzeros, nonzeros], 1)
