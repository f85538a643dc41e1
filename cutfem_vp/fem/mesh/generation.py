"""Running gmsh on the fluid of a case, and checking what comes back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType

from cutfem_vp.arrays import in_space
from cutfem_vp.errors import InputError
from cutfem_vp.fem.mesh.cells import Cells
from cutfem_vp.fem.mesh.features import find_seeds
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE, Frame
from cutfem_vp.fem.mesh.grading import Grading
from cutfem_vp.fem.mesh.octree import Octree
from cutfem_vp.fem.mesh.session import gmsh_session
from cutfem_vp.fem.mesh.sizes import Sizes
from cutfem_vp.fem.mesh.solids import build_fluid, to_mesh
from cutfem_vp.fem.mesh.time_limit import within_time_limit
from cutfem_vp.fem.requirements import require_gmsh


class _FaultyMesh(Exception):
    pass


@dataclass(frozen=True)
class _Attempt:
    """A way to mesh. They are tried in turn, since each fails on some unlucky geometry."""

    tilt: float = 0.0
    """Turns spheres, so that their seams and poles miss the sides and the points of contact."""
    fuzziness: float = 0.0
    """Surfaces this close are taken for one."""
    surfaces: int = 6  # frontal
    volumes: int = 1  # Delaunay


_ATTEMPTS = (
    _Attempt(),
    _Attempt(tilt=0.7),
    _Attempt(tilt=1.9, fuzziness=5e-7, surfaces=1, volumes=10),  # MeshAdapt and HXT
)


def generate(frame: Frame, factor: float, check_size: Callable[[float], None]) -> Cells:
    """Quadratic cells, `factor` times as large as the grading has them."""

    def graded_sizes(model: Any) -> Sizes:
        grading = Grading(frame, find_seeds(model, frame, factor))
        octree = Octree.resolve(grading, factor, most_boxes=20_000)
        check_size(octree.cell_count)
        return octree if octree.is_complete else Octree.resolve(grading, factor)

    # At once, though the sharp edges, which only the solid shows, will add to the count.
    check_size(1.2 * Octree.resolve(Grading(frame), factor, most_boxes=5000).cell_count)
    return generate_with(frame, graded_sizes)


def generate_with(frame: Frame, sizes: Callable[[Any], Sizes]) -> Cells:
    """Cells that suit Taylor-Hood elements, of the sizes that are wanted for gmsh's model."""
    require_gmsh()  # once, and not in every child
    return within_time_limit(lambda: _first_sound_mesh(frame, sizes))


def _first_sound_mesh(frame: Frame, sizes: Callable[[Any], Sizes]) -> Cells:
    for attempt in _ATTEMPTS:
        try:
            with gmsh_session() as gmsh:
                return _attempt(gmsh, attempt, frame, sizes)
        except Exception as error:
            if type(error) not in (Exception, _FaultyMesh):  # gmsh raises no kind of its own
                raise
            reason = str(error).strip()
    raise InputError(
        "bodies",
        f"gmsh cannot mesh them ({reason}); where walls only just touch, let them overlap or "
        "part them a little, or else try another n",
    )


def _attempt(gmsh: Any, attempt: _Attempt, frame: Frame, sizes: Callable[[Any], Sizes]) -> Cells:
    model, dimension = gmsh.model, frame.dimension
    gmsh.option.setNumber("Geometry.ToleranceBoolean", attempt.fuzziness)
    gmsh.option.setNumber("Mesh.Algorithm", attempt.surfaces)
    gmsh.option.setNumber("Mesh.Algorithm3D", attempt.volumes)
    build_fluid(model, frame, attempt.tilt)
    _set_sizes(gmsh, frame, sizes(model))
    model.mesh.generate(dimension)
    if not all(len(model.mesh.getElementTypes(*part)) for part in model.getEntities(dimension)):
        raise _FaultyMesh("a part of the fluid was left without cells")
    model.mesh.setOrder(2)
    cells = _extract(model, frame)
    _verify(cells, frame)
    return cells.untangled().without_locked_vertices().untangled()


def _verify(cells: Cells, frame: Frame) -> None:
    """OpenCASCADE's booleans can go wrong in silence, so hold the mesh against the distance."""
    facets = cells.points[cells.outer_facets()]
    on_side = [frame.offset(side, facets).max(axis=1) < NEGLIGIBLE for side in frame.sides]
    on_walls = np.unique(facets[~np.any(on_side, axis=0)].reshape(-1, frame.dimension), axis=0)
    # Faceted shapes reach gmsh thinned, and only the facets of others lie on them exactly.
    slack = max(
        (w.size / frame.length for w in frame.case.walls if w.body.shape.is_faceted), default=0
    )
    slack = 1e-3 + 0.02 * slack + 2 * frame.solid_gap
    vertices = cells.points[np.unique(cells.vertices)]
    if np.any(frame.distance(vertices) < -slack) or np.any(frame.distance(on_walls) > slack):
        raise _FaultyMesh("its solid does not match the shapes")
    for side, chosen in zip(frame.sides, on_side, strict=True):
        if frame.periodic[side.axis]:
            points = facets[chosen].reshape(-1, frame.dimension)
            points = points[frame.distance(points) > slack]
            points[:, side.axis] -= side.outward * frame.widths[side.axis]
            if np.any(scipy.spatial.KDTree(vertices).query(points)[0] > 10 * NEGLIGIBLE):
                raise _FaultyMesh("the periodic sides do not match")


def _set_sizes(gmsh: Any, frame: Frame, sizes: Sizes) -> None:
    """Hand gmsh the sizes as a background mesh, which is far quicker than a Python callback."""
    count = sizes.corners.shape[1]
    is_box = count == 2**frame.dimension
    around = ([0, 1, 3, 2, 4, 5, 7, 6] if is_box else [0, 1, 2, 3])[:count]
    corners = in_space(sizes.corners[:, around] @ frame.basis).transpose(0, 2, 1)
    rows = np.hstack([corners.reshape(len(corners), -1), sizes.sizes[:, around]])
    view = gmsh.view.add("sizes")
    kind = {2: ("ST", "SQ"), 3: ("SS", "SH")}[frame.dimension][is_box]
    gmsh.view.addListData(view, kind, len(rows), rows.ravel())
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
