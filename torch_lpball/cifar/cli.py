"""The entry point that installs of release 0.1.0 call for `lpball-attack`."""

from torch_lpball.command.cli import main

__all__ = ["main"]
