"""The stress that the fluid exerts on a wall and its slip along it, facet by facet."""

from dataclasses import dataclass, replace

import numpy as np

from cutfem_vp.arrays import Array, cross, lattice, norm
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.slip import Slip
from cutfem_vp.cases.walls import Wall
from cutfem_vp.results.loads import FaceResult
from cutfem_vp.results.measures.probing import layout_of, probe, wall_normals
from cutfem_vp.results.measures.surfaces import wall_surface
from cutfem_vp.results.plugs import CREEP
from cutfem_vp.results.solution import Solution

_FACETS_OF_A_FACE = {1: 1024, 2: 128}
"""Along each of the one or two axes on which the flow varies."""


@dataclass(frozen=True)
class WallSlip:
    """How the fluid slips on one wall. The speeds are relative to the wall."""

    greatest_speed: float
    mean_speed: float
    stuck_fraction: float
    """Of the wetted area."""


@dataclass(frozen=True, eq=False)
class WallTraction:
    """A row for each facet of the wetted wall. The normals point into the fluid."""

    points: Array
    normals: Array
    areas: Array
    pressure: Array
    traction: Array
    """Force per area, on the wall."""
    slip_velocity: Array
    """Of the fluid along the wall and relative to it. It is zero where the fluid sticks."""

    @property
    def shear_stress(self) -> Array:
        """The magnitude of the traction along the wall."""
        return norm(_along(self.traction, self.normals))

    @property
    def slip_speed(self) -> Array:
        return norm(self.slip_velocity)

    @property
    def sticks(self) -> Array:
        return self.slip_speed == 0

    @property
    def force(self) -> Array:
        """The surface integral. It converges more slowly than the force in `Result.bodies`."""
        return self.areas @ self.traction


def _along(vectors: Array, normals: Array) -> Array:
    return vectors - np.einsum("pi,pi->p", vectors, normals)[:, None] * normals


def wall_traction(result: Solution, wall: Wall | Face) -> WallTraction:
    if isinstance(wall, Face):
        points, normals, areas = _facets_of_face(result, wall)
        own_velocity, slip = wall.velocity(points, result.time or 0.0), wall.slip
        slip = Slip() if wall.condition.type == "slip" else slip
    else:
        points, normals, areas = _facets_of_body(result, wall)
        translation, spin = result.motion(wall.body.name)
        own_velocity, slip = translation + cross(spin, wall.arms(points)), wall.body.slip
    fields = probe(result, points, depth=result.spacing)
    viscous = np.einsum("pij,pj->pi", fields.stress_tensor, normals)
    traction = viscous - fields.pressure[:, None] * normals
    sliding = _along(fields.velocity - own_velocity, normals)
    sliding[norm(sliding) <= _sticking_speed(result, slip)] = 0.0
    columns = points, normals, areas, fields.pressure, traction, sliding
    return WallTraction(*(column[fields.in_fluid] for column in columns))


def _sticking_speed(result: Solution, slip: Slip | None) -> float:
    """The creep that a regularized threshold allows, which the wall's true law does not."""
    if slip is None:
        return np.inf
    case = result.case
    rate = result.settings.get("regularization", case.scales.small_rate)
    if result.settings.get("regularization_chosen"):  # the solver has lowered the wall's with it
        rate = dict(case.resolved_fluid).get("regularization") or rate
    small_speed = 1e-2 * rate * case.flow_scales.length
    return CREEP * small_speed if slip.yield_stress else 0.0


def _facets_of_body(result: Solution, wall: Wall) -> tuple[Array, Array, Array]:
    case = result.case
    surface = wall_surface(result, wall, wall.body.shape.size / 32)
    centers = surface.centers
    # Where bodies overlap, or a wall lies in a face of the box, there is no fluid beside it.
    exposed = (case.distance(centers) >= wall.distance(centers)) & (surface.areas > 0)
    exposed &= ~case.on_ports(centers)
    centers, areas = centers[exposed], surface.areas[exposed]
    normals = wall_normals(case, centers)
    points = np.clip(centers - wall.distance(centers)[:, None] * normals, case.lower, case.upper)
    return points, normals, areas


def _facets_of_face(result: Solution, face: Face) -> tuple[Array, Array, Array]:
    case, layout = result.case, layout_of(result)
    spanned = range(case.dimension) if layout.is_round else layout.axes
    varying = [axis for axis in spanned if axis != face.axis]
    counts = np.ones(case.dimension, dtype=int)
    counts[varying] = _FACETS_OF_A_FACE[len(varying)]
    lower, upper = case.wet_bounds
    widths = (upper - lower) / counts
    points = lower + widths * (lattice(*map(np.arange, counts)) + 0.5)
    points[:, face.axis] = face.position
    points = points[(case.distance(points) > 0) & ~case.on_ports(points)]
    normals = np.tile(-face.outward * np.eye(case.dimension)[face.axis], (len(points), 1))
    return points, normals, np.full(len(points), np.delete(widths, face.axis).prod())


def with_wall_forces(result: Solution) -> dict[str, FaceResult]:
    """Collective: the faces with their forces, for a solver that knows only their pressures."""
    faces = dict(result.faces)
    for face in (f for f in result.case.faces if f.name in faces and not f.is_open):
        found, facets = faces[face.name], wall_traction(result, face)
        viscous = facets.traction + facets.pressure[:, None] * facets.normals
        mean = facets.areas @ viscous / (facets.areas.sum() or 1.0)
        # The viscous normal stress is that of the face's own stretching, if it has any.
        speeds = np.delete(face.velocity(facets.points, result.time or 0.0), face.axis, axis=1)
        stretches = not face.grips or (speeds != speeds[:1]).any()
        pressure = float(found.pressure + face.outward * mean[face.axis] * stretches)
        mean *= face.condition.type != "slip"
        mean[face.axis] = face.outward * pressure
        faces[face.name] = replace(found, pressure=pressure, force=mean * (found.area or 0.0) + 0.0)
    return faces


def wall_slips(result: Solution) -> dict[str, WallSlip]:
    """For each wetted body and face that has a slip law, by its name."""
    slips = {}
    for name in result.case.slips:
        facets = wall_traction(result, result._wall(name))
        if area := facets.areas.sum():
            speeds = facets.slip_speed
            mean, stuck = (facets.areas @ each / area for each in (speeds, facets.sticks))
            slips[name] = WallSlip(float(speeds.max()), float(mean), float(min(stuck, 1.0)))
    return slips
