"""`python -m marstab`."""

import sys

from marstab.cli import main

if __name__ == "__main__":
    sys.exit(main())
