"""`python -m jaxcp`."""

import sys

from jaxcp._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
