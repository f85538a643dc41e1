"""Install cutfem-vp into the running Python, and leave its DOLFINx, PETSc and MPI as they are.

Any arguments, such as --user or --dry-run, go to pip.
"""

import subprocess
import sys
import tomllib
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

PROJECT = Path(__file__).resolve().parents[1]
COMPILED_TOGETHER = ("fenics-", "h5py", "mpi4py", "numpy", "petsc4py")


def main() -> int:
    for module in "mpi4py", "petsc4py":
        if find_spec(module) is None:
            sys.exit(f"{sys.executable} has no {module}; use the Python that has your DOLFINx")
    listed = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]
    # What was built from source may be unknown to pip, which would add a second one.
    present = ("dolfinx", *(module for module in ("gmsh", "mpi4py") if find_spec(module)))
    wanted = [requirement for requirement in listed if not requirement.startswith(present)]
    versions = {each.name: each.version for each in reversed(list(distributions()))}
    kept = [f"{n}=={v}" for n, v in versions.items() if n.lower().startswith(COMPILED_TOGETHER)]
    pip = [sys.executable, "-m", "pip", "install", *sys.argv[1:]]
    with TemporaryDirectory() as folder:
        constraints = Path(folder, "constraints.txt")
        constraints.write_text("\n".join(kept))
        status = subprocess.call([*pip, "--constraint", str(constraints), *wanted])
    return status or subprocess.call([*pip, "--no-deps", str(PROJECT)])


if __name__ == "__main__":
    sys.exit(main())
