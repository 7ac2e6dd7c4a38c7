"""Projection onto the lp ball, for PyTorch."""

from . import attacks
from .autograd import LpBallProjection
from .coding import learn_dictionary, recover, sparse_code
from .core.backend import backend
from .core.records import Solution
from .functional import irbp, lp_cost, project, project_weighted_l1, prox, solve
from .nn import LpBall
from .optim import constrain

__version__ = "0.2.0"

__all__ = [
    "LpBall",
    "LpBallProjection",
    "Solution",
    "attacks",
    "backend",
    "constrain",
    "irbp",
    "learn_dictionary",
    "lp_cost",
    "project",
    "project_weighted_l1",
    "prox",
    "recover",
    "solve",
    "sparse_code",
]
