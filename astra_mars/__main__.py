"""`python -m astra_mars` is the `astra-mars` command."""

import gc
import sys

from .cli import main


def command() -> int:
    """`main`, in a process that ends with it."""
    status = main()
    gc.freeze()  # the last collection would only walk numba's many objects
    return status


if __name__ == "__main__":
    sys.exit(command())
