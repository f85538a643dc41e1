"""Another name for `python -m benchmarks.validation SOLVER`."""

import sys

from benchmarks.validation.tables import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
