"""``python -m apsmodel``."""

import sys

from apsmodel.cli import main

if __name__ == "__main__":
    sys.exit(main())
