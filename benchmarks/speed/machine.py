"""Launching ranks and reading memory, for every benchmark."""

import os
import resource
import shutil
import sys
from pathlib import Path


def launcher(ranks: int) -> list[str | None]:
    """What to put before a command to run it on this many ranks of this environment's MPI."""
    beside_python = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpiexec", path=beside_python), "-n", str(ranks)] if ranks > 1 else []


def peak_bytes() -> int:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
