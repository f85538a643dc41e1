"""h5py, bound to its own HDF5 library. Import it from here.

`dolfinx.fem.petsc` makes PETSc's HDF5 visible to the whole process. An h5py that is imported later
would bind to that one, which may be another version, and fail.
"""

import ctypes
import os
import sys
from importlib import import_module
from typing import Any

import numpy  # noqa: F401  # so that it is not loaded under the flag below


def _import_h5py() -> Any:
    if not (hasattr(os, "RTLD_DEEPBIND") and hasattr(ctypes.CDLL(None), "H5open")):
        return import_module("h5py")
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


h5py = _import_h5py()
