"""Having gmsh read a file in a process of its own."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError, SetupError
from cutfem_vp.meshes import gmsh_child


@contextmanager
def on_disk(content: bytes, name: str) -> Iterator[Path]:
    """A copy under a name that gmsh knows, and alone, since gmsh runs a script beside a mesh."""
    with TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(content)
        yield path


def read_apart(
    content: bytes, name: str, *arguments: str, seconds: float, if_slow: str, if_bad: str
) -> dict[str, Array]:
    """The arrays that `gmsh_child` saves. The last two arguments are the cures for a refusal."""
    with on_disk(content, name) as source:
        saved = source.with_suffix(".npz")
        command = [sys.executable, "-P", gmsh_child.__file__, str(source), str(saved), *arguments]
        try:
            run = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
            )
        except subprocess.TimeoutExpired:
            raise InputError("", f"was not read in {seconds} s; {if_slow}") from None
        reason = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        if run.returncode == gmsh_child.NO_GMSH:
            raise SetupError(f"such files are read by gmsh ({reason}); see docs/install.md")
        if run.returncode:
            reason = reason if run.returncode == gmsh_child.REFUSED else "gmsh failed on it"
            raise InputError("", f"cannot be used ({reason[:100]}); {if_bad}")
        with np.load(saved) as arrays:
            return dict(arrays)
