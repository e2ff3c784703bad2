"""`python -m rayrbc`."""

import sys

from rayrbc.app.main import main

if __name__ == "__main__":
    sys.exit(main())
