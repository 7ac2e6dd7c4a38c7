"""Imports of optional dependencies, with an error that names the extra to install."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the package's optional `extra` provides."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise missing_extra(error.name or module, extra) from error


def missing_extra(module: str, extra: str) -> ModuleNotFoundError:
    """The error for a `module` that is absent because `extra` was not installed."""
    return ModuleNotFoundError(
        f"{module} is not installed; it comes with the '{extra}' extra: "
        f'run pip install ".[{extra}]" in a clone of torch_lpball',
        name=module,
    )
