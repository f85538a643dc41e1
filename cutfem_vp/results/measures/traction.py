"""The stress that the fluid exerts on a body, facet by facet."""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.walls import Wall
from cutfem_vp.results.measures.probing import probe, wall_normals
from cutfem_vp.results.measures.surfaces import wall_surface
from cutfem_vp.results.solution import Solution


@dataclass(frozen=True, eq=False)
class WallTraction:
    """A row for each facet of the wetted wall. The normals point into the fluid."""

    points: Array
    normals: Array
    areas: Array
    pressure: Array
    traction: Array
    """Force per area, on the body."""

    @property
    def shear_stress(self) -> Array:
        """The magnitude of the traction along the wall."""
        across = np.einsum("pi,pi->p", self.traction, self.normals)
        return norm(self.traction - across[:, None] * self.normals)

    @property
    def force(self) -> Array:
        """The surface integral. It converges more slowly than the force in `Result.bodies`."""
        return self.areas @ self.traction


def wall_traction(result: Solution, wall: Wall) -> WallTraction:
    case = result.case
    surface = wall_surface(result, wall, wall.body.shape.size / 32)
    centers = surface.centers
    # Where bodies overlap, or a wall lies in a face of the box, there is no fluid beside it.
    exposed = (case.distance(centers) >= wall.distance(centers)) & (surface.areas > 0)
    centers, areas = centers[exposed], surface.areas[exposed]
    normals = wall_normals(case, centers)
    points = np.clip(centers - wall.distance(centers)[:, None] * normals, case.lower, case.upper)
    fields = probe(result, points, depth=result.spacing)
    viscous = np.einsum("pij,pj->pi", fields.stress_tensor, normals)
    traction = viscous - fields.pressure[:, None] * normals
    columns = points, normals, areas, fields.pressure, traction
    return WallTraction(*(column[fields.in_fluid] for column in columns))
