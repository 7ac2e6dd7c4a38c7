"""`python -m torch_lpball.command` is `lpball-attack`, in the form that `torchrun -m` takes."""

import sys

from torch_lpball.command.cli import main

if __name__ == "__main__":
    sys.exit(main())
