"""`python -m cutfem_vp`, the same as `cutfem-vp`."""

import sys

from cutfem_vp.cli import main

if __name__ == "__main__":
    sys.exit(main())
