"""`lp_cost` and `prox`: formulas that need no solver, and stay on the device of their input."""

import math
from typing import Any

import torch
from torch import Tensor

from ..solvers.prox import proximal_map
from .checks import Operand, as_operand, as_point, check_broadcast, check_not_negative, extreme
from .devices import like_input, moved, widest_float
from .layout import Dims, layout_of
from .tracing import constant, is_concrete


def cost_of(x: Any, p: Operand, dim: Dims, weight: Operand | None) -> Any:
    """`lp_cost`."""
    point, exponent = as_point(x, "x"), _checked(p, "p")
    if point.is_complex():  # The modulus of a narrow number must not be rounded before the power.
        wide = torch.promote_types(point.dtype, widest_float(point.device))
        a, dtype = point.to(wide).abs(), point.dtype.to_real()
    else:
        a, dtype = point, point.dtype
    layout = layout_of(a, dim)
    a, weights = layout.flatten(a), None
    if weight is not None:
        weights = layout.per_entry(_beside(_checked(weight, "weight"), a), "weight")
    counts = a != 0
    # The slope at a subnormal entry could overflow, so it gets none.
    steep = a.abs() < torch.finfo(dtype).tiny
    a = torch.where(steep, constant(a).masked_fill(~counts, 1), a).abs().to(widest_float(a.device))

    if isinstance(exponent, float) and 0 < exponent <= 1:
        terms = torch.where(counts, a**exponent, 0)
        cost = (terms if weights is None else terms * weights).sum(1)
    else:
        column = _beside(layout.per_row(exponent, "p"), a).expand(layout.rows)[:, None]
        cost = _cost_for_any_p(a, counts, column, weights)
    return like_input(cost.to(dtype).reshape(layout.batch_shape), x)


def _cost_for_any_p(a: Tensor, counts: Tensor, p: Tensor, weights: Tensor | None) -> Tensor:
    weights = torch.ones_like(p) if weights is None else weights
    terms = torch.where(counts, a ** torch.where(p == math.inf, 1, p), 0)
    terms = torch.where(a.isnan(), a, terms.masked_fill(terms.isinf() & (weights == 0), 0))
    largest = torch.nn.functional.pad(terms * (weights > 0), (0, 1)).amax(1)
    return torch.where(p[:, 0] == math.inf, largest, (terms * weights).sum(1))


def prox_of(y: Any, p: Operand, lam: Operand) -> Any:
    """`prox`."""
    point, exponent, multiplier = as_point(y, "y"), _checked(p, "p"), _checked(lam, "lam")
    known_p = None if isinstance(exponent, Tensor) else exponent
    if _is_visible(exponent) and extreme(exponent, "max") == math.inf:
        raise ValueError("p must be finite, got inf; for that limit, use y.clamp(-1, 1)")
    operands = {"p": _beside(exponent, point), "lam": _beside(multiplier, point)}
    for name, values in operands.items():
        check_broadcast(values, point.shape, name, "the shape of the input")
    wide = point.to(torch.promote_types(point.dtype, widest_float(point.device)))
    return like_input(proximal_map(wide, known_p=known_p, **operands).to(point.dtype), y)


def _is_visible(operand: Tensor | float) -> bool:
    """Whether there are values, and they can be looked at."""
    return not isinstance(operand, Tensor) or (is_concrete(operand) and operand.numel() > 0)


def _beside(value: Tensor | float, point: Tensor) -> Tensor:
    """An operand on the device of `point`, as precise as that can hold it."""
    dtype = widest_float(point.device)
    if isinstance(value, Tensor):
        return moved(value, point.device, dtype)
    return torch.full((), value, dtype=dtype, device=point.device)


def _checked(value: Operand, name: str) -> Tensor | float:
    """An operand that is at least 0, as far as its values can be seen."""
    operand = as_operand(value, name)
    if _is_visible(operand):
        check_not_negative(operand, name)
    return operand
