"""What the solver needs of the machine, and what to say where something is missing."""

import os
import shlex
import shutil
import sysconfig
from importlib import import_module
from pathlib import Path
from types import ModuleType

from cutfem_vp import imports
from cutfem_vp.errors import SetupError


def require_dolfinx() -> None:
    if not imports.is_command():  # after DOLFINx, the user's own `import h5py` would fail
        import_module("cutfem_vp.results.vtkhdf.hdf5")
    try:
        import_module("mpi4py.MPI")  # first, or PETSc does not find the MPI library
        with imports.hidden("numba"):  # it is for assemblers that users write
            import_module("dolfinx.fem.petsc")
    except (ImportError, OSError) as error:
        raise SetupError(
            f"the dolfinx solver needs DOLFINx 0.11 with PETSc ({error}); on Linux x86-64 run "
            "`pip install dolfinx-solver-real`, elsewhere see docs/install.md"
        ) from None


def require_gmsh() -> ModuleType:
    try:
        return import_module("gmsh")
    except ImportError:
        raise SetupError("the dolfinx solver meshes with gmsh; run `pip install gmsh`") from None
    except OSError as error:
        raise SetupError(
            f"gmsh cannot load a system library ({error}); on Debian or Ubuntu run `apt install "
            "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1`"
        ) from None


def require_compiler() -> None:
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    compiler = shlex.split(command)[0]
    if shutil.which(compiler) is None:
        raise SetupError(
            f"DOLFINx compiles its forms with a C compiler, and '{compiler}' was not found; "
            "on Debian or Ubuntu run `apt install gcc`, or name another compiler in CC"
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise SetupError(
            "DOLFINx compiles its forms against Python's headers, which were not found; "
            "on Debian or Ubuntu run `apt install python3-dev`"
        )
