"""``python -m skspline``."""

import sys

from skspline.cli import main

if __name__ == "__main__":
    sys.exit(main())
