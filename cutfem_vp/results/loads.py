"""What the fluid does to the bodies and carries through the faces, for the whole domain."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product

import numpy as np

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.symmetry import Mirror

GREATEST_IMBALANCE = 0.01


@dataclass(frozen=True, eq=False)
class BodyResult:
    """Force and velocity have a component for each axis; torque and spin always have three.

    The loads act on the body, per unit length in 2D, and the torque is about its pivot.
    """

    force: Array
    torque: Array
    velocity: Array | None = None
    """Found, for a free body."""
    angular_velocity: Array | None = None
    held: bool | None = None
    """Whether the yield stress holds a free body, whose velocity is then reported as zero."""
    pressure_force: Array | None = None
    viscous_force: Array | None = None
    power: float | None = None
    """The work per time that the body does on the fluid."""
    position: Array | None = None
    """Of the pivot, at the end of its path. It is not wrapped into a periodic box."""
    rotation: Array | None = None
    """Since the start, as a vector along the axis, in radians. Whole turns count."""
    volume: float | None = None
    """Of a bubble, or of the liquid in open air; as are `velocity` and the next three."""
    centroid: Array | None = None
    lower: Array | None = None
    upper: Array | None = None


@dataclass(frozen=True)
class FaceResult:
    """Of the wet part of a face of the box, or of a port."""

    flow_rate: float
    """Along the face's axis, or through the port into the fluid."""
    pressure: float
    """Minus the mean normal stress."""
    area: float | None = field(default=None, compare=False)
    force: Array | None = field(default=None, compare=False)
    """Of the fluid on a wall, a face that slips, or one with a given velocity."""


@dataclass(frozen=True)
class FieldResult:
    """Of a carried field, over the fluid."""

    mean: float
    min: float
    max: float
    flux: dict[str, float]
    """What leaves per time through each face, port and body, by the flow and by diffusion."""


@dataclass(frozen=True)
class Balances:
    """What is unaccounted for, relative to what passes."""

    mass: float
    momentum: float
    where: str = ""
    """Where the larger loss is, if the solver can tell: words such as "near (0, 1.5)"."""
    fields: dict[str, float] | None = None
    """Of each carried field, by its name."""


def passing_flow(case: Case, faces: Mapping[str, FaceResult]) -> float:
    """The flow through the box, or if it is larger, that along a periodic axis.

    It is negative if most of it passes against the axes.
    """
    periodic = dict(faces)
    ends = [(f.outward, periodic.pop(f.name).flow_rate) for f in case.faces if f.name in faces]
    inflow = sum(max(-outward * flow, 0.0) for outward, flow in ends)
    ports = [periodic.pop(port.key).flow_rate for port in case.openings if port.key in faces]
    inflow += sum(max(flow, 0.0) for flow in ports)
    # An axis that fluid enters and leaves by tells the way; round a bend, the first face does.
    way = sum(flow for _, flow in ends)
    way = way if abs(way) > inflow / 2 else next((flow for _, flow in ends if flow), 1.0)
    flows = [np.copysign(inflow, way), *(face.flow_rate for face in periodic.values())]
    return float(max(flows, key=abs)) + 0.0


def unfold_loads(
    case: Case, mirrors: tuple[Mirror, ...], forces: Array, torques: Array
) -> tuple[Array, Array]:
    """Loads on whole bodies (one a row), from those on their parts above the mirrors."""
    centers = np.array([body.center for body in case.bodies]).reshape(-1, case.dimension)
    periods = np.where(case.periodic, case.upper - case.lower, 0.0)
    for mirror in mirrors:
        images = list(mirror.images)
        image_forces = mirror.vector_signs(case.dimension) * forces[images]
        # An image's torque is about the reflection of its own pivot, or a periodic copy of that.
        offsets = mirror.reflect(centers[images]) - centers
        offsets -= periods * np.round(offsets / (case.upper - case.lower))
        transport = np.cross(in_space(offsets), in_space(image_forces))
        torques = torques + mirror.axial_signs() * torques[images] + transport
        forces = forces + image_forces
    return forces, torques


def unfold_faces(
    case: Case,
    mirrors: tuple[Mirror, ...],
    faces: Mapping[str, FaceResult],
    meridian: Plane | None = None,
) -> dict[str, FaceResult]:
    """Results for the faces of the whole box, from those for the faces of the part that is solved.

    Those have only the shear in their forces. The outer side of a meridian comes as the upper face
    of its radial axis, and the four faces that it stands for share it evenly. Ports come and go
    under their keys.
    """
    whole = dict(faces)
    for mirror in mirrors:
        whole = _with_images(whole, mirror, case.dimension)
    for face in (face for face in case.faces if face.name in whole):
        found = whole[face.name]
        if face.is_open or found.force is None or found.area is None:
            whole[face.name] = replace(found, force=None)
            continue
        force = found.force.copy()
        force[face.axis] = face.outward * found.pressure * found.area
        if meridian:
            force *= np.eye(3)[meridian.axis]
        whole[face.name] = replace(found, force=force + 0.0)
    if meridian and (tube := whole.pop(face_name(meridian.order[0], 1), None)):
        area, quarter = tube.area and tube.area / 4, None if tube.force is None else tube.force / 4
        for axis, side in product(meridian.order[::2], (0, 1)):
            flow = (2 * side - 1) * tube.flow_rate / 4 + 0.0
            whole[face_name(axis, side)] = FaceResult(flow, tube.pressure, area, quarter)
    whole = {name: face for name, face in sorted(whole.items()) if not name.startswith("ports.")}
    return whole | _unfold_ports(case, mirrors, faces)


def _unfold_ports(
    case: Case, mirrors: tuple[Mirror, ...], parts: Mapping[str, FaceResult]
) -> dict[str, FaceResult]:
    """By their keys. The area is the patch's own, which no solver's quadrature changes."""
    sums = {port: np.zeros(3) for port in case.openings}
    for port in (port for port in sums if port.key in parts):
        part, share = parts[port.key], port.share(mirrors)
        sums[port] = np.array([part.flow_rate, share * part.pressure, share])
    for mirror in mirrors:
        flips = np.diag([mirror.parity, mirror.parity, 1.0])
        flips[1, 2] = (1 - mirror.parity) * mirror.level
        sums = {p: sums[p] + flips @ sums[p.image(mirror, case.openings) or p] for p in sums}
    return {
        port.key: FaceResult(float(flow) + 0.0, float(pressure), port.patch.area)
        for port, (flow, pressure, _) in sums.items()
    }


def _with_images(
    faces: dict[str, FaceResult], mirror: Mirror, dimension: int
) -> dict[str, FaceResult]:
    whole, signs = {}, mirror.vector_signs(dimension)
    for axis, side in np.ndindex(dimension, 2):
        name, twin = face_name(axis, side), face_name(axis, side ^ (axis in mirror.planes))
        # Only the upper face across the mirror is the box's own.
        has_own, has_image = (axis != mirror.axis or side == each for each in (1, 0))
        parts = [faces[name]] if has_own and name in faces else []
        if has_image and (half := faces.get(twin)):
            pressure = mirror.level + mirror.parity * (half.pressure - mirror.level)
            force = None if half.force is None else signs * half.force
            parts.append(
                FaceResult(float(signs[axis] * half.flow_rate), pressure, half.area, force)
            )
        if parts:
            whole[name] = reduce(_joined, parts)
    return whole


def _joined(one: FaceResult, other: FaceResult) -> FaceResult:
    area = one.area and other.area and one.area + other.area
    share = one.area / area if one.area and area else 0.5
    return FaceResult(
        one.flow_rate + other.flow_rate,
        share * one.pressure + (1 - share) * other.pressure,
        area,
        None if one.force is None or other.force is None else one.force + other.force,
    )
