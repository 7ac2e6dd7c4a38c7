"""`python -m torch_lpball.cifar` runs `lpball-attack`, as `python -m torch_lpball.command` does."""

import sys

from torch_lpball.command.cli import main

if __name__ == "__main__":
    sys.exit(main())
