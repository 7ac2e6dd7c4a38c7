"""The arguments of `constrain`, checked once."""

import math
from dataclasses import dataclass

from ..core.checks import as_number, check_flag, check_gamma, check_p

SCOPES = ("tensor", "global", "row")


@dataclass
class Settings:
    """What to project onto. Every field is a plain Python value, ready to be saved."""

    p: float
    gamma: float | None
    sparsity: float | None
    scope: str
    structured: bool
    ramp_steps: int
    carry: float

    def __post_init__(self) -> None:
        self.p = check_p(self.p)
        self._check_target()
        self._check_layout()

        # Not check_count: a share of the training, such as steps / 3, is rounded.
        ramp_steps = as_number(self.ramp_steps, "ramp_steps")
        if not 0 <= ramp_steps < math.inf or 0 < ramp_steps < 1:
            raise ValueError(
                f"ramp_steps must be 0 or a number of optimizer steps, got ramp_steps={ramp_steps}"
            )
        self.ramp_steps = round(ramp_steps)

        self.carry = as_number(self.carry, "carry")
        if not 0 <= self.carry <= 1:
            raise ValueError(f"carry must lie in [0, 1], got carry={self.carry}")

    def __str__(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in vars(self).items() if v is not None)

    def _check_target(self) -> None:
        if (self.gamma is None) == (self.sparsity is None):
            raise ValueError(
                "give exactly one of gamma and sparsity, "
                f"got gamma={self.gamma!r} and sparsity={self.sparsity!r}"
            )
        if self.gamma is not None:
            self.gamma = as_number(self.gamma, "gamma")
            check_gamma(self.gamma)
            return
        self.sparsity = as_number(self.sparsity, "sparsity")
        if not 0 <= self.sparsity < 1:
            raise ValueError(
                f"sparsity must lie in [0, 1), as in 0.9 for 90 %, got sparsity={self.sparsity}"
            )
        if self.p > 1:
            raise ValueError(
                f"sparsity needs p <= 1, since rounder balls make no zeros, got p={self.p}; "
                "lower p, or give gamma"
            )

    def _check_layout(self) -> None:
        if self.scope not in SCOPES:
            raise ValueError(f"scope must be one of {SCOPES}, got scope={self.scope!r}")
        self.structured = check_flag("structured", self.structured)
        if self.structured and self.scope == "row":
            raise ValueError(
                "structured=True needs several filters in a ball, and scope='row' has one; "
                "use scope='tensor' or scope='global'"
            )
