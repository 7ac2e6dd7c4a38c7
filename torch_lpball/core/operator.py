"""The one place that autograd, `vmap` and the compilers see."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..solvers.derivative import INPUTS, Linearisation
from ..solvers.rounding import round_towards_zero
from .backward import pull_back
from .devices import to_host
from .pipeline import solve_rows
from .records import ROW_FIELDS, Problem, Solution, solved
from .tracing import in_forward_mode, is_concrete, is_traced, is_watched

_OUTPUTS = "x", "multiplier", "gap", "iterations", "converged"  # As exported programs read them.
_SAVED = *INPUTS, "unit"


def solve_with_derivatives(problem: Problem) -> Solution:
    """Solve in a way that whatever is watching the tensors can follow."""
    if not is_watched(problem[: len(ROW_FIELDS)]):
        return solve_rows(problem)
    dtype = problem.y.dtype
    if dtype.itemsize < 4:  # Rounded to so few bits, a result no longer tells its derivative.
        wide = problem.map_rows(lambda field: field.float() if field.dtype == dtype else field)
        found = solve_with_derivatives(wide)
        x = round_towards_zero(found.x, dtype)
        if problem.certify:
            lost = (found.x - x) * (wide.y - x) * (1 + 1e-3)  # More than rounding took.
            found = found._replace(gap=found.gap + to_host(lost.detach().sum(1)))
        return found._replace(x=x)
    p, gamma = problem.column(problem.p)[:, 0], problem.column(problem.gamma)[:, 0]
    operator = project_rows if is_traced() else LpBallProjection.apply
    outputs = operator(*problem._replace(p=p, gamma=gamma))
    return Solution(**dict(zip(_OUTPUTS, outputs, strict=True)))


def _outputs(solution: Solution) -> Any:
    return tuple(getattr(solution, name) for name in _OUTPUTS)


# It waits for the host and branches on values, which a CUDA graph could not replay.
@torch.library.custom_op(
    "torch_lpball::project_rows", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe]
)
def project_rows(
    y: Tensor,
    p: Tensor,
    gamma: Tensor,
    weight: Tensor | None,
    lower: Tensor | None,
    upper: Tensor | None,
    unit: Tensor | None,
    x0: Tensor | None,
    shares: Tensor | None,
    tol: float,
    max_iter: int,
    group: int = 1,
    exact: bool = False,
    certify: bool = False,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The fields of a `Problem` in, and those of a `Solution` out, with the reports where p is."""
    fields = dict(locals())
    _refuse_forward_mode()
    # A program that the first release exported has these on the device of y.
    fields |= {
        k: to_host(fields[k]) for k in ("p", "gamma", "unit", "shares") if fields[k] is not None
    }
    x, *reports = _outputs(solve_rows(Problem(**fields)))
    return x.contiguous(), *(report.to(p.device, copy=True) for report in reports)


@project_rows.register_fake
def _shapes(y: Tensor, p: Tensor, *_: Any) -> tuple[Tensor, ...]:
    _refuse_forward_mode()
    return _outputs(solved(y.new_empty(y.shape), p.device))


def _refuse_forward_mode() -> None:
    """An operator can have no forward rule, and torch would take its tangent to be zero."""
    if in_forward_mode():
        raise NotImplementedError(
            "a compiled, exported or traced projection has no forward-mode derivative; "
            "use reverse mode, or call it eagerly"
        )


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> list[Tensor]:
    """The derivative needs the problem and its result, and nothing from the iterations."""
    problem = Problem(*inputs)
    saved = [output[0], *(getattr(problem, name) for name in _SAVED)]
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*saved)
    ctx.group = problem.group
    return saved


def _saved(ctx: Any, unpack: Callable[[Tensor], Tensor] = lambda t: t) -> tuple[Problem, Tensor]:
    saved: list[Any] = [t if t is None else unpack(t) for t in ctx.saved_tensors]
    return Problem(**dict(zip(_SAVED, saved[1:], strict=True)), group=ctx.group), saved[0]


def _backward(ctx: Any, grad_x: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    names = Problem._fields[: len(ctx.needs_input_grad)]
    needed = {name for name, need in zip(names, ctx.needs_input_grad, strict=True) if need}
    grads = pull_back(*_saved(ctx), grad_x, needed.intersection(INPUTS))
    return tuple(grads.get(name) for name in names)


def _as_more_rows(
    operator: Callable[..., Any], info: Any, in_dims: tuple[int | None, ...], *inputs: Any
) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """The rule for `vmap`: a batch of batches is a longer batch."""
    problem, dims = Problem(*inputs), dict(zip(Problem._fields, in_dims, strict=False))
    if dims["shares"] is not None:
        raise ValueError("a generator under vmap needs randomness='same'")
    stacked: Any = {
        name: t.expand(info.batch_size, *t.shape)
        if dims[name] is None
        else t.movedim(dims[name], 0)
        for name in ROW_FIELDS
        if (t := getattr(problem, name)) is not None
    }
    outputs = operator(*problem._replace(**stacked).map_rows(lambda field: field.flatten(0, 1)))
    return tuple(t.unflatten(0, stacked["y"].shape[:2]) for t in outputs), (0,) * len(outputs)


project_rows.register_autograd(_backward, setup_context=_save)
project_rows.register_vmap(lambda *arguments: _as_more_rows(project_rows, *arguments))


class LpBallProjection(torch.autograd.Function):
    """The operator in eager mode, where it can have a forward-mode rule as well."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        if is_concrete(*inputs):
            return _outputs(solve_rows(Problem(*inputs)))
        return project_rows(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_forward(*_save(ctx, inputs, output))

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        return _backward(ctx, *grad_outputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        # torch switches forward mode off here, which would hide this rule from an outer jacfwd.
        # Leaving inference mode is the public way to switch it on.
        recording = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            linearisation = Linearisation(*_saved(ctx, lambda t: forward_ad.unpack_dual(t).primal))
            tangent = linearisation.push_forward(dict(zip(INPUTS, tangents, strict=False)))
        return tangent, *[None] * (len(_OUTPUTS) - 1)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> Any:
        return _as_more_rows(LpBallProjection.apply, info, in_dims, *inputs)
