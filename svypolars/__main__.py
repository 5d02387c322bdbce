"""`python -m svypolars` is the command."""

import sys

from svypolars.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
