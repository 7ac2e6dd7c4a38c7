"""The caller's operator, tested and then wrapped as the solvers' linear map."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_point
from ..core.devices import moved, to_host
from ._linear import Linear
from ._rows import beside, divisor, inner, lengths, take

Function = Callable[[Tensor], Any]

# Wide enough for TensorFloat-32 and for interpolating transforms, and far below any slip.
_TOLERANCE = 5e-3
_SCALE_PROBES = 4


class Operator(Linear):
    """A function of a batch, flattened, and divided by the typical length of its columns.

    It is always called on the whole batch, since it may treat each row in its own way.

    Attributes:
        scale: That length for each row, as a float64 column on the host.
        sample: What the function gives for some unknowns.
    """

    def __init__(
        self,
        function: Function,
        adjoint: Function | None,
        unknowns: Tensor,
        shape: torch.Size,
        observed: Tensor | None,
    ) -> None:
        """`unknowns` gives the form of the function's input, and `shape` is that of its output."""
        self._function, self._observed, self._shapes = function, observed, (unknowns.shape, shape)
        self._generator = torch.Generator().manual_seed(0)
        self._rows: Tensor | None = None
        self.like = unknowns.new_empty(0, unknowns[0].numel())
        self.sample = self.apply(self._draw(self.like))[:0]
        self._check_linear()
        self._adjoint = self._from_autograd() if adjoint is None else adjoint
        self._check_adjoint(is_given=adjoint is not None)

        total = torch.zeros((), dtype=torch.float64, device="cpu")
        reached = self.like.new_zeros((), dtype=torch.bool)
        for _ in range(_SCALE_PROBES):
            probe = self._draw(self.like)
            image = self.apply(probe)
            total = total + (lengths(image) / lengths(probe)).square()
            reached = reached | (image != 0)
        self.scale = divisor((total / _SCALE_PROBES).sqrt())
        self._scale = beside(self.scale, self.like)
        self.features = beside(reached.sum(dim=1, keepdim=True).clamp(min=1), self.like)

    def forward(self, codes: Tensor) -> Tensor:
        return self._some(self.apply(self._all(codes)) / self._scale)

    def adjoint(self, signals: Tensor) -> Tensor:
        return self._some(self._apply_adjoint(self._all(signals)) / self._scale)

    def select(self, rows: Tensor) -> "Operator":
        if len(rows) == len(self.features):
            return self
        some = copy.copy(self)
        some._rows = rows.to(self.like.device) if self._rows is None else take(self._rows, rows)
        some.features = take(self.features, rows)
        return some

    def apply(self, codes: Tensor) -> Tensor:
        """The function, in the caller's units. It gets a copy, which it is free to overwrite."""
        result = self._function(codes.reshape(self._shapes[0]).clone())
        result = self._checked(result, "operator", self._shapes[1], "the measurements")
        return result if self._observed is None else result * self._observed

    def check_at(self, codes: Tensor, factor: Tensor) -> None:
        """Require that the function is linear as far as the answer, `codes * factor`, too."""
        if not _agree(self.apply(codes * factor), self.apply(codes) * factor):
            raise ValueError(
                "operator is not linear: at the size of the answer, scaling its input does not "
                "scale its output. Take out any clipping or rounding"
            )

    def _apply_adjoint(self, signals: Tensor) -> Tensor:
        signals = signals.clone() if self._observed is None else signals * self._observed
        result = self._adjoint(signals.reshape(self._shapes[1]))
        result = self._checked(result, "adjoint", self._shapes[0], "the unknowns")
        return result.to(self.like.dtype) if self.like.is_complex() else result.real

    def _checked(self, result: Any, name: str, shape: torch.Size, what: str) -> Tensor:
        """What the caller's function returned, as rows in the working precision."""
        result = as_point(result, f"the result of {name}").detach()
        if result.shape != shape:
            raise ValueError(
                f"{name} must return the shape of {what}, {tuple(shape)}, got "
                f"{tuple(result.shape)}: the first dimension of both is the batch"
            )
        real = self.like.dtype.to_real()
        dtype = real.to_complex() if result.is_complex() else real
        return moved(result, self.like.device, dtype).reshape(len(result), -1)

    def _all(self, rows: Tensor) -> Tensor:
        if self._rows is None:
            return rows
        batch = rows.new_zeros(self._shapes[0][0], rows.shape[1])
        batch[self._rows] = rows
        return batch

    def _some(self, batch: Tensor) -> Tensor:
        return batch if self._rows is None else batch[self._rows]

    def _draw(self, like: Tensor) -> Tensor:
        """A random vector, the same in each row, so that no result depends on the batch."""
        row = torch.randn(like.shape[1], dtype=like.dtype, generator=self._generator, device="cpu")
        return row.to(like.device).expand(self._shapes[0][0], -1)

    def _check_linear(self) -> None:
        first, second = self._draw(self.like), self._draw(self.like)
        image, other = self.apply(first), self.apply(second)
        if not (image.isfinite().all() and other.isfinite().all()):
            raise ValueError("operator is not linear, or holds NaN: its result is not finite")
        if not _agree(self.apply(torch.add(2 * first, second, alpha=-3)), 2 * image - 3 * other):
            cause = (
                "it does not map zeros to zeros. Leave out any noise that it adds, and take any "
                "offset from the measurements instead"
                if self.apply(torch.zeros_like(first)).any()
                else "operator(2 * x - 3 * z) is not 2 * operator(x) - 3 * operator(z)"
            )
            raise ValueError(f"operator is not linear: {cause}")
        factors = beside(torch.linspace(1, -2, len(first), device="cpu")[:, None] + 0.1, first)
        if not _agree(self.apply(first * factors), image * factors):
            raise ValueError(
                "operator mixes the rows of the batch, which are separate unknowns: leave its "
                "first dimension alone, as fft2 does and fftn does not"
            )

    def _check_adjoint(self, is_given: bool) -> None:
        """Require `<A x, y> = <x, A* y>`. A random y finds a wrong form, `A x` a wrong scale."""
        codes = self._draw(self.like)
        image = self.apply(codes)
        image_length = beside(divisor(lengths(image)), image)
        image = image / image_length
        for signals in (self._draw(self.sample), image):
            back = self._apply_adjoint(signals) / image_length
            left, right = to_host(inner(image, signals)), to_host(inner(codes, back))
            wrong = ~((left - right).abs() <= _TOLERANCE * (left.abs() + 1))
            if wrong.any():
                cause = (
                    "adjoint is wrong: check its scale, and that it conjugates; or leave it out"
                    if is_given
                    else "autograd gives a wrong adjoint for operator: give adjoint"
                )
                raise ValueError(
                    f"{cause}. For some x and y, <operator(x), y> is {left[wrong][0]:.4g} "
                    f"but <x, adjoint(y)> is {right[wrong][0]:.4g}"
                )

    def _from_autograd(self) -> Function:
        """The backward pass of a linear function is its adjoint, so one graph serves every call."""
        cure = "write it in torch, or give adjoint"
        with torch.inference_mode(False), torch.enable_grad():
            origin = torch.zeros(self._shapes[0], dtype=self.like.dtype, device=self.like.device)
            try:
                image = self._function(origin.requires_grad_().clone())
            except (RuntimeError, TypeError) as error:
                raise ValueError(f"autograd cannot follow operator ({error}): {cure}") from error
        if isinstance(image, np.ndarray) or not image.requires_grad:
            raise ValueError(f"autograd cannot follow operator: {cure}")

        def adjoint(signals: Tensor) -> Tensor:
            signals = moved(signals, image.device, image.dtype)
            (back,) = torch.autograd.grad(
                image, origin, signals, retain_graph=True, allow_unused=True
            )
            return torch.zeros_like(origin) if back is None else back

        return adjoint


def _agree(left: Tensor, right: Tensor) -> bool:
    return bool((lengths(left - right) <= _TOLERANCE * lengths(right)).all())
