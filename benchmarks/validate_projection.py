"""Another name for `python -m benchmarks.validation projection`."""

import sys

from benchmarks.validation.projection import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
