"""`python -m jaxchol`, the same as the `jaxchol` command."""

import sys

from jaxchol._cli import main

if __name__ == "__main__":
    sys.exit(main())
