"""The mesh of a case, which is kept for the next run."""

import hashlib
import uuid
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from cutfem_vp.cache import cache_directory
from cutfem_vp.fem.mesh.cells import Cells
from cutfem_vp.fem.mesh.frame import Frame
from cutfem_vp.fem.mesh.generation import generate
from cutfem_vp.fem.mesh.grading import CELLS, Grading

MESH_VERSION = 4
"""The cached files' version. Raise it whenever the same case should get a different mesh."""


def mesh_case(frame: Frame, cells_per_length: float, check_size: Callable[[float], None]) -> Cells:
    """The mesh, from the cache if it is there. `check_size` may refuse a number of cells."""
    path = _cache_path(frame, cells_per_length)
    cells = _load(path) if path else None
    if cells is None:
        cells = generate(frame, CELLS / (cells_per_length * frame.girth), check_size)
        if path:
            _store(path, cells)
    check_size(len(cells.nodes))
    return cells


def _cache_path(frame: Frame, cells_per_length: float) -> Path | None:
    if any(body.is_tracked for body in frame.case.bodies):
        return None
    description = (
        MESH_VERSION,
        frame.case.geometry_fingerprint,
        frame.length,
        [np.asarray(each).tolist() for each in (frame.origin, frame.basis, frame.corners)],
        frame.periodic,
        [side.face and side.face.is_mirror for side in frame.sides],
        Grading(frame).parameters(),
        round(float(cells_per_length), 9),
    )
    name = hashlib.sha256(repr(description).encode()).hexdigest()[:32]
    try:
        return cache_directory("meshes") / f"{name}.npz"
    except OSError:
        return None


def _load(path: Path) -> Cells | None:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            current = stored["version"] == MESH_VERSION
            return Cells(stored["points"], stored["nodes"]) if current else None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _store(path: Path, cells: Cells) -> None:
    partial = path.with_name(f"{uuid.uuid4().hex}.partial.npz")
    with suppress(OSError):  # a full or read-only cache only costs time
        try:
            np.savez(partial, version=MESH_VERSION, points=cells.points, nodes=cells.nodes)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
