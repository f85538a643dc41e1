"""Meshing a case with gmsh, and keeping the mesh for the next run."""

import hashlib
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType

from cutfem_vp.arrays import in_space
from cutfem_vp.cache import cache_directory
from cutfem_vp.errors import InputError
from cutfem_vp.fem.cells import Cells
from cutfem_vp.fem.features import find_seeds
from cutfem_vp.fem.frame import Frame
from cutfem_vp.fem.grading import CELLS, Grading, Octree
from cutfem_vp.fem.layers import flatten
from cutfem_vp.fem.requirements import require_gmsh
from cutfem_vp.fem.solids import build_fluid, to_mesh

MESH_VERSION = 1
"""Of the cached files. Raise it whenever the same case should get a different mesh."""

_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # threads would make the mesh differ from run to run
    "General.AbortOnError": 2,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.LcIntegrationPrecision": 1e-5,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
}
# Of surfaces and of volumes: frontal and Delaunay, and where they fail, MeshAdapt and HXT.
_ALGORITHMS = ((6, 1), (1, 10))


def mesh_case(frame: Frame, cells_per_length: float, check_size: Callable[[float], None]) -> Cells:
    """The mesh, from the cache if it is there. `check_size` may refuse a number of cells."""
    path = _cache_path(frame, cells_per_length)
    cells = _load(path) if path else None
    if cells is None:
        with _session(require_gmsh()) as gmsh:
            cells = _generate(gmsh, frame, CELLS / cells_per_length, check_size)
        cells = cells.untangled().without_locked_vertices().untangled()
        if path:
            _store(path, cells)
    check_size(len(cells.nodes))
    return flatten(cells, frame, Grading(frame).flatness)


def _cache_path(frame: Frame, cells_per_length: float) -> Path | None:
    description = (
        MESH_VERSION,
        [(body.shape.fingerprint, body.fluid_inside) for body in frame.case.bodies],
        frame.length,
        [np.asarray(each).tolist() for each in (frame.origin, frame.basis, frame.corners)],
        frame.periodic,
        [side.face and side.face.is_mirror for side in frame.sides],
        Grading(frame).parameters(),
        round(cells_per_length, 9),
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


@contextmanager
def _session(gmsh: Any) -> Iterator[Any]:
    """A model of our own, which leaves alone any that the calling script has open."""
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    model, views = gmsh.model.getCurrent(), set(gmsh.view.getTags())
    options = {name: gmsh.option.getNumber(name) for name in _OPTIONS}
    try:
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("cutfem_vp")
        yield gmsh
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises no kind of its own
            raise
        problem = (
            f"gmsh cannot mesh them ({str(error).strip()}); where walls only just touch, "
            "let them overlap or part them a little, or else try another n"
        )
        raise InputError("bodies", problem) from None
    finally:
        if borrowed:
            for view in set(gmsh.view.getTags()) - views:
                gmsh.view.remove(view)
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in options.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def _generate(gmsh: Any, frame: Frame, factor: float, check_size: Callable[[float], None]) -> Cells:
    model, dimension = gmsh.model, frame.dimension
    build_fluid(model, frame)
    octree = Octree.resolve(Grading(frame, find_seeds(model, frame)))
    check_size(octree.cell_count(frame) / factor**dimension)
    _set_sizes(gmsh, frame, octree, factor)
    for surfaces, volumes in _ALGORITHMS:
        gmsh.option.setNumber("Mesh.Algorithm", surfaces)
        gmsh.option.setNumber("Mesh.Algorithm3D", volumes)
        try:
            model.mesh.generate(dimension)
            _require_cells(model, dimension)
            break
        except Exception:
            if (surfaces, volumes) == _ALGORITHMS[-1]:
                raise
            model.mesh.clear()
    model.mesh.setOrder(2)
    return _extract(model, frame)


def _require_cells(model: Any, dimension: int) -> None:
    if not all(len(model.mesh.getElementTypes(*part)) for part in model.getEntities(dimension)):
        raise Exception("a part of the fluid was left without cells")


def _set_sizes(gmsh: Any, frame: Frame, octree: Octree, factor: float) -> None:
    """Hand gmsh the octree as a background mesh, which is far quicker than a Python callback."""
    around = [0, 1, 3, 2, 4, 5, 7, 6][: 2**frame.dimension]
    corners = in_space(octree.corners[:, around] @ frame.basis).transpose(0, 2, 1)
    rows = np.hstack([corners.reshape(len(corners), -1), factor * octree.sizes[:, around]])
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, "SQ" if frame.dimension == 2 else "SH", len(rows), rows.ravel())
    fields = gmsh.model.mesh.field
    field = fields.add("PostView")
    fields.setNumber(field, "ViewTag", view)
    fields.setAsBackgroundMesh(field)


def _extract(model: Any, frame: Frame) -> Cells:
    kind = CellType.triangle if frame.dimension == 2 else CellType.tetrahedron
    count = 6 if frame.dimension == 2 else 10
    tags, coordinates, _ = model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, frame.dimension))
    points[tags] = to_mesh(frame, coordinates)
    _, nodes = model.mesh.getElementsByType(model.mesh.getElementType(kind.name, 2))
    nodes = nodes.astype(np.int64).reshape(-1, count)[:, cell_perm_array(kind, count)]
    return Cells(points, nodes).keep(np.ones(len(nodes), dtype=bool))
