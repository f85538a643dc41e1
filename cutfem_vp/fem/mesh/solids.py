"""The fluid as an OpenCASCADE solid, in the units of the mesh."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE, Frame, Side
from cutfem_vp.geometry.shape import Entities


class _Kernel:
    """Stands in for `gmsh.model.occ`, and rounds the numbers that it is given.

    gmsh's choices can turn on the last bit, and a case should get the same mesh in any units.
    """

    def __init__(self, occ: Any, tilt: float) -> None:
        self._occ, self._tilt = occ, tilt

    def addSphere(self, *arguments: float) -> int:
        tag = self.__getattr__("addSphere")(*arguments)
        if self._tilt:
            self.rotate([(3, tag)], *arguments[:3], 3.0, 2.0, 1.0, self._tilt)
        return tag

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            rounded = (round(each, 11) if isinstance(each, float) else each for each in arguments)
            return getattr(self._occ, name)(*rounded, **keywords)

        return call


def build_fluid(model: Any, frame: Frame, tilt: float) -> None:
    """Make the fluid the model's only solid. Spheres are turned in place by `tilt` radians."""
    occ = _Kernel(model.occ, tilt)
    fluid = _box(occ, frame)
    for index, wall in enumerate(frame.case.walls):
        images = [_image(occ, frame, wall, shift) for shift in _shifts(frame, wall)]
        solid = [entity for image in images for entity in image]
        if wall.body.fluid_inside:
            if len(solid) > 1:
                solid, _ = occ.fuse(solid[:1], solid[1:])
            fluid = occ.intersect(fluid, solid)[0] if solid else []
        elif solid:
            fluid, _ = occ.cut(fluid, solid)
        if not fluid:
            problem = f"'{wall.body.name}' leaves no fluid in the box; move it, or resize it"
            raise InputError(f"bodies.{index}", problem)
    occ.synchronize()
    if any(frame.periodic):
        _match_periodic_sides(model, frame)


def _box(occ: Any, frame: Frame) -> Entities:
    if frame.dimension == 3:
        return [(3, occ.addBox(*frame.corners[0], *frame.widths))]
    (x0, y0), (x1, y1) = frame.corners
    corners = in_space(np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]]) @ frame.basis)
    points = [occ.addPoint(*corner) for corner in corners]
    lines = [occ.addLine(*ends) for ends in pairwise([*points, points[0]])]
    return [(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))]


def _shifts(frame: Frame, wall: Wall) -> list[Array]:
    """Those of the wall's periodic images that reach into the meshed box."""
    if frame.is_axisymmetric:
        return [shift for shift in wall.shifts if not np.cross(shift, frame.basis[1]).any()]
    if wall.body.fluid_inside:
        return list(wall.shifts)
    low, high = wall.body.shape.bounds()
    lower, upper = frame.to_case(frame.corners + NEGLIGIBLE * np.array([[1], [-1]]))
    return [s for s in wall.shifts if np.all(low + s < upper) and np.all(high + s > lower)]


def _image(occ: Any, frame: Frame, wall: Wall, shift: Array) -> Entities:
    case, shape = frame.case, wall.body.shape
    reach = 2 * float(norm(case.upper - case.lower) + norm(shape.middle - case.lower))
    solid = shape.solid(occ, reach, frame.length)
    occ.translate(solid, *in_space(shift - frame.origin) / frame.length)
    return solid


def to_mesh(frame: Frame, coordinates: Any) -> Array:
    """The mesh's points, from gmsh's flat list of coordinates."""
    return np.reshape(coordinates, (-1, 3)) @ in_space(frame.basis).T


def points_on(model: Any, entity: tuple[int, int], count: int) -> tuple[Array, Array]:
    """Parameters of a lattice on a curve or on the untrimmed surface, and gmsh's coordinates."""
    if entity[0] == 0:
        return np.zeros((1, 0)), np.reshape(model.getValue(*entity, []), (1, 3))
    fractions = (np.arange(count) + 0.5) / count
    low, high = model.getParametrizationBounds(*entity)
    lines = [a + fractions * (b - a) for a, b in zip(low, high, strict=True)]
    parameters = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, entity[0])
    return parameters, np.reshape(model.getValue(*entity, parameters.ravel()), (-1, 3))


def _pieces_of(model: Any, frame: Frame, side: Side) -> Entities:
    return [
        entity
        for entity in model.getEntities(frame.dimension - 1)
        if frame.offset(side, to_mesh(frame, points_on(model, entity, 3)[1])).max() < NEGLIGIBLE
    ]


def _match_periodic_sides(model: Any, frame: Frame) -> None:
    """Give opposite sides the same pieces, seams and all, and then the same mesh."""
    occ, facet = model.occ, frame.dimension - 1
    periods = in_space(np.diag(frame.widths) @ frame.basis)
    sides = [side for side in frame.sides if frame.periodic[side.axis]]
    for side in sides:
        if copies := occ.copy(_pieces_of(model, frame, side)):
            occ.translate(copies, *(-side.outward * periods[side.axis]))
            occ.fragment(model.getEntities(frame.dimension), copies)
            occ.synchronize()
            loose = [e for e in model.getEntities(facet) if not len(model.getAdjacencies(*e)[0])]
            occ.remove(loose, recursive=True)
            occ.synchronize()

    def signature(entity: tuple[int, int]) -> Array:
        return np.array([*occ.getCenterOfMass(*entity), occ.getMass(*entity)])

    for lower, upper in zip(sides[::2], sides[1::2], strict=True):
        period = periods[lower.axis]
        translation = np.eye(4)
        translation[:3, 3] = period
        originals = {entity: signature(entity) for entity in _pieces_of(model, frame, lower)}
        for entity in _pieces_of(model, frame, upper):
            wanted = signature(entity) - np.append(period, 0)
            for original, found in originals.items():
                if np.allclose(found, wanted, rtol=1e-4, atol=1e-4):
                    model.mesh.setPeriodic(facet, [entity[1]], [original[1]], translation.ravel())
