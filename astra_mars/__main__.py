"""`python -m astra_mars` is the `astra-mars` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
