"""What the fluid does to the bodies and carries through the faces, for the whole domain."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.case import Case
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


@dataclass(frozen=True)
class FaceResult:
    """The flow along the face's axis through its wet part, and the mean pressure there."""

    flow_rate: float
    pressure: float


@dataclass(frozen=True)
class Balances:
    """What is unaccounted for, relative to what passes."""

    mass: float
    momentum: float
    where: str = ""
    """Where the larger loss is, if the solver can tell: words such as "near (0, 1.5)"."""


def passing_flow(case: Case, faces: Mapping[str, FaceResult]) -> float:
    """The flow into the box, or if it is larger, that along a periodic axis."""
    periodic = dict(faces)
    ends = [-f.outward * periodic.pop(f.name).flow_rate for f in case.faces if f.name in faces]
    inflow = sum(max(flow, 0.0) for flow in ends)
    return max([float(inflow), *(abs(face.flow_rate) for face in periodic.values())])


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
    case: Case, mirrors: tuple[Mirror, ...], faces: Mapping[str, FaceResult]
) -> dict[str, FaceResult]:
    """Results for the faces of the whole box, from those for the faces of the mirrored region."""
    whole = dict(faces)
    for mirror in mirrors:

        def image(face: FaceResult, axis: int, mirror: Mirror = mirror) -> FaceResult:
            pressure = mirror.level + mirror.parity * (face.pressure - mirror.level)
            return FaceResult(float(mirror.vector_signs(3)[axis] * face.flow_rate), pressure)

        for axis in range(case.dimension):
            names = [face_name(axis, side) for side in (0, 1)]
            if axis == mirror.axis:
                whole.pop(names[0], None)
                if names[1] in whole:
                    whole[names[0]] = image(whole[names[1]], axis)
                continue
            for name in (name for name in names if name in whole):
                half, other = whole[name], image(whole[name], axis)
                mean_pressure = (half.pressure + other.pressure) / 2
                whole[name] = FaceResult(half.flow_rate + other.flow_rate, mean_pressure)
    return dict(sorted(whole.items()))
