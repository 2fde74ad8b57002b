"""``python -m ctrlopt`` is the ``ctrlopt`` command."""

import sys

from ctrlopt.cli import main

if __name__ == "__main__":
    sys.exit(main())
