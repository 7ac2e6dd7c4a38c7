"""Other libraries' sparse attacks, each as `attack(model, images, labels, steps) -> images`.

They run with their libraries' default settings. Install them without their dependencies, which
pin old packages and a plotting server that is not needed:

    pip install setuptools && pip install --no-deps adv-lib==0.2.8 torchattacks==3.5.1
"""

import importlib
import importlib.util
import sys
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, nn

INSTALL = "pip install setuptools && pip install --no-deps adv-lib==0.2.8 torchattacks==3.5.1"


def load(module: str) -> ModuleType:
    """Import a module of `adv_lib` or `torchattacks`."""
    if "visdom" not in sys.modules and importlib.util.find_spec("visdom") is None:
        sys.modules["visdom"] = ModuleType("visdom")  # adv_lib imports it, but only for logging
    try:
        importlib.import_module("setuptools")  # provides the distutils that adv_lib imports
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is not installed: run {INSTALL}", name=error.name
        ) from error


def sigma_zero(model: nn.Module, images: Tensor, labels: Tensor, steps: int) -> Tensor:
    return load("adv_lib.attacks").sigma_zero(model, images, labels, num_steps=steps)


def fmn(model: nn.Module, images: Tensor, labels: Tensor, steps: int, *, norm: int) -> Tensor:
    return load("adv_lib.attacks").fmn(model, images, labels, norm=norm, steps=steps)


def pdpgd(model: nn.Module, images: Tensor, labels: Tensor, steps: int) -> Tensor:
    """PDPGD with the l2/3 proximal operator. It keeps the iterate with the fewest changes."""
    return load("adv_lib.attacks").pdpgd(
        model, images, labels, norm=0, proximal_operator=23, num_steps=steps
    )


def l1_apgd(
    model: nn.Module, images: Tensor, labels: Tensor, steps: int, *, gamma: float, **options: object
) -> Tensor:
    return load("adv_lib.attacks").apgd(
        model, images, labels, eps=gamma, norm=1, n_iter=steps, **options
    )


def one_pixel(
    model: nn.Module, images: Tensor, labels: Tensor, steps: int, *, pixels: int
) -> Tensor:
    """Differential evolution over whole pixels, with a population of 20.

    The population is scored `steps` times in all. One more query a generation, for the stop
    test, comes on top.
    """
    generations = max(steps // 20 - 1, 1)
    attack = load("torchattacks").OnePixel(model, pixels=pixels, steps=generations, popsize=20)
    np.random.seed(0)  # it draws from NumPy's global generator
    with torch.no_grad():
        return attack(images, labels)
