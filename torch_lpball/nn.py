"""The projection as a layer."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .core.arguments import Ball
from .core.checks import Operand, as_operand, check_entries
from .core.layout import Dims
from .core.warn import warn
from .functional import Init, project

_LOG_RANGE = 80.0  # exp of this is still a normal float32.
_MARK = "is_max_norm"
_P_MARGIN = 1e-4  # A learned p keeps this far from 0 and from 1.


class LpBall(nn.Module):
    """A layer that applies [`project`][torch_lpball.project], whose arguments it takes.

    With `learn_gamma`, `gamma` (or `max_norm`, if that was given) is learned, and stays positive
    and finite under any optimizer. With `learn_p`, `p` is learned, and stays strictly between 0
    and 1. The attributes `p`, `gamma` and `max_norm` give the current values.

    The `state_dict` holds `log_budget` and `logit_p` if they are learned, and the arguments that
    were given as tensors. Plain numbers are settings, as a dropout rate is, and are not in it.
    A saved `max_norm` is marked by the key `is_max_norm`, so that it is never loaded as a `gamma`,
    or the reverse.

    Examples:
        >>> layer = LpBall(p=0.5, gamma=1.0, learn_gamma=True)
        >>> layer
        LpBall(p=0.5, gamma=1, learn_gamma=True)
        >>> layer(torch.tensor([4.0, 1.0])).detach()
        tensor([1., 0.])
    """

    weight: Any
    lower: Any
    upper: Any
    exact: bool = False  # For a layer that was pickled without it.
    _version = 2  # Of the state_dict, which torch stores with it. Version 1 has no `is_max_norm`.

    def __init__(
        self,
        p: Operand,
        gamma: Operand | None = None,
        *,
        max_norm: Operand | None = None,
        dim: Dims = -1,
        weight: Operand | None = None,
        lower: Operand | None = None,
        upper: Operand | None = None,
        group_dim: Dims = None,
        init: Init = "dual",
        exact: bool = False,
        learn_gamma: bool = False,
        learn_p: bool = False,
    ) -> None:
        super().__init__()
        Ball(p, gamma, max_norm, dim, weight, lower, upper, group_dim, init, exact).checked()
        if learn_gamma and not isinstance(p, Tensor) and np.all(p == 0):
            raise ValueError(
                "learn_gamma needs p > 0: at p=0, gamma is a count and has no gradient"
            )
        self.dim, self.group_dim, self.exact = dim, group_dim, exact
        self.learn_gamma, self.learn_p = learn_gamma, learn_p
        self._budget_name = "gamma" if max_norm is None else "max_norm"
        budget = gamma if max_norm is None else max_norm

        if learn_gamma:
            start = _learnable(budget, self._budget_name, 0, math.inf)
            self.log_budget = nn.Parameter(start.log())
        else:
            self._keep("fixed_budget", budget, self._budget_name)
        if learn_p:
            start = _learnable(p, "p", _P_MARGIN, 1 - _P_MARGIN)
            self.logit_p = nn.Parameter(((start - _P_MARGIN) / (1 - 2 * _P_MARGIN)).logit())
        else:
            self._keep("fixed_p", p, "p")
        for name, value in (("weight", weight), ("lower", lower), ("upper", upper), ("init", init)):
            self._keep(name, value, name)
        # Plain numbers can be checked now; tensors may still change, and are checked at each call.
        entries = self.weight, self.lower, self.upper
        check_entries(*(value if isinstance(value, float) else None for value in entries))

    def _keep(self, attribute: str, value: Any, name: str) -> None:
        """Store a tensor so that it follows the module, and anything else as it is."""
        if value is not None and not (name == "init" and isinstance(value, str)):
            value = as_operand(value, name)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(attribute, value.detach().clone())
        else:
            setattr(self, attribute, value)

    @property
    def p(self) -> Any:
        if not self.learn_p:
            return self.fixed_p
        return _P_MARGIN + (1 - 2 * _P_MARGIN) * _widened(self.logit_p).sigmoid()

    @property
    def gamma(self) -> Any:
        return self._budget() if self._budget_name == "gamma" else None

    @property
    def max_norm(self) -> Any:
        return self._budget() if self._budget_name == "max_norm" else None

    def _budget(self) -> Any:
        if not self.learn_gamma:
            return self.fixed_budget
        return _widened(self.log_budget).clamp(-_LOG_RANGE, _LOG_RANGE).exp()

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Ball._fields}

    def forward(self, y: Tensor) -> Tensor:
        return project(y, **self._options())

    def right_inverse(self, x: Tensor) -> Tensor:
        """Lets `torch.nn.utils.parametrize` assign to a constrained tensor."""
        return x

    def _budget_key(self) -> str | None:
        """The budget's key in the state_dict, if it has one."""
        if self.learn_gamma:
            return "log_budget"
        return "fixed_budget" if isinstance(self.fixed_budget, Tensor) else None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._budget_name == "max_norm" and (key := self._budget_key()):
            destination[prefix + _MARK] = getattr(self, key).new_ones(())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        saved = "max_norm" if state_dict.pop(prefix + _MARK, None) is not None else "gamma"
        key, version = f"{prefix}{self._budget_key()}", metadata.get("version")
        if key in state_dict and saved != self._budget_name:
            if saved == "max_norm" or (version or 0) > 1:
                raise ValueError(
                    f"{key} was saved by a layer with {saved}, and this one has "
                    f"{self._budget_name}; build it as the saved one was built"
                )
            if version is None:
                warn(
                    f"{key} is loaded as a max_norm. It is a gamma unless torch_lpball 0.1 saved "
                    "it, which the state_dict does not tell; check how the saved layer was built"
                )
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)

    def extra_repr(self) -> str:
        options = self._options() | {"learn_gamma": self.learn_gamma, "learn_p": self.learn_p}
        shown = {name: _describe(value) for name, value in options.items()}
        usual = {"dim": "-1", "init": "'dual'"}
        usual |= dict.fromkeys(("exact", "learn_gamma", "learn_p"), "False")
        return ", ".join(f"{k}={text}" for k, text in shown.items() if text != usual.get(k, "None"))


def _learnable(value: Any, name: str, low: float, high: float) -> Tensor:
    start = torch.as_tensor(as_operand(value, name)).detach()
    start = start if start.is_floating_point() else start.to(torch.get_default_dtype())
    if not start.is_meta and not ((start > low) & (start < high)).all():
        raise ValueError(f"a learned {name} must start between {low} and {high}, got {value}")
    return start


def _widened(parameter: Tensor) -> Tensor:
    """In half precision the ends of a range would round to the limits themselves."""
    return parameter.to(torch.promote_types(parameter.dtype, torch.float32))


def _describe(value: Any) -> str:
    if isinstance(value, Tensor):
        if value.numel() != 1 or value.is_meta:
            return f"<tensor of shape {tuple(value.shape)}>"
        value = value.item()
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
