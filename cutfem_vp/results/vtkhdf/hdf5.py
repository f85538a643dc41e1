"""h5py, bound to its own HDF5 library. Import it from here.

`dolfinx.fem.petsc` makes PETSc's HDF5 visible to the whole process. An h5py that is imported later
would bind to that one, which may be another version, and fail.
"""

import ctypes
import io
import os
import sys
from importlib import import_module
from pathlib import Path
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

FORMAT_VERSION = 4
"""Version 2 adds the group `cells`, and the summary's accuracy, balances and power. Version 3 adds
the field `stress_tensor`, and the summary's pressure gradient, slip and onset. Version 4 has
that field for regularized flows too, and adds the status, outputs, error bars and faces' forces."""
OWN_GROUP = "cutfem_vp"


class _Reader(io.FileIO):
    """A file that keeps its own position, which a forked process would otherwise share."""

    _position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, os.fstat(self.fileno()).st_size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self.fileno(), [buffer], self._position)
        self._position += count
        return count

    def __del__(self) -> None:
        self.close()


def open_to_read(path: Path) -> Any:
    """Through Python, so that HDF5 takes no lock and does not mind other handles on the file."""
    return h5py.File(_Reader(path), "r")
