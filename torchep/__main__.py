"""`python -m torchep`, the form that `torchrun -m torchep` needs."""

import sys

from torchep.cli import main

if __name__ == "__main__":
    sys.exit(main())
