"""`python -m funnystrom`."""

import sys

from funnystrom._cli import main

if __name__ == "__main__":
    sys.exit(main())
