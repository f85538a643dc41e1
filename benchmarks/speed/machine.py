"""Launching ranks and reading memory, for every benchmark."""

import os
import resource
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import psutil


def launcher(ranks: int) -> list[str | None]:
    """What to put before a command to run it on this many ranks of this environment's MPI."""
    beside_python = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpiexec", path=beside_python), "-n", str(ranks)] if ranks > 1 else []


def end_with_descendants(pid: int) -> None:
    """The launcher puts each rank in a process group of its own."""
    parent = psutil.Process(pid)
    for process in [*parent.children(recursive=True), parent]:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def peak_bytes() -> int:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
