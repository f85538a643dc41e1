"""The rigid motions that free bodies can make. A motion is a velocity and a spin, six numbers."""

import numpy as np
from scipy.linalg import null_space

from cutfem_vp.arrays import Array, cross, in_space
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.fem.mesh.frame import Frame


def _possible(frame: Frame) -> Array:
    """The components of a motion that the form of the solve has."""
    return {
        "planar": np.array([1, 1, 0, 0, 0, 1]),
        "axisymmetric": np.append(frame.basis[-1], np.zeros(3)),
        "section": np.append(np.ones(3), frame.components[-1]),
        "3D": np.ones(6),
    }[frame.form]


def free_motions(frame: Frame) -> Array:
    """A basis, [mode, body, component], of the motions that the form and the mirrors allow."""
    bodies = frame.case.bodies
    possible = _possible(frame)
    freed = [np.repeat([body.moves_freely, body.spins_freely], 3) * possible for body in bodies]
    free = np.ravel(freed) > 0
    if not free.any():
        return np.zeros((0, len(bodies), 6))
    identity = np.eye(len(free))
    conditions = [identity[~free], *(_reflection(frame, m) - identity for m in frame.mirrors)]
    return null_space(np.vstack(conditions), rcond=1e-6).T.reshape(-1, len(bodies), 6)


def _reflection(frame: Frame, mirror: Mirror) -> Array:
    """The matrix that gives each body the mirrored motion of its image."""
    case = frame.case
    widths = case.upper - case.lower
    matrix = np.zeros((len(case.bodies), 6, len(case.bodies), 6))
    for index, image in enumerate(mirror.images):
        offset = case.bodies[index].center - mirror.reflect(case.bodies[image].center)
        offset -= np.array(case.periodic) * widths * np.round(offset / widths)
        shift = np.eye(6)  # to the body's own pivot
        shift[:3, 3:] = np.cross(np.eye(3), in_space(offset / frame.length)).T
        matrix[index, :, image] = shift * np.append(mirror.vector_signs(3), mirror.axial_signs())
    return matrix.reshape(6 * len(case.bodies), -1)


def prescribed_motions(frame: Frame, time: float = 0.0) -> Array:
    """The given motion of each body in the units of the mesh, [body, component]."""
    scales = frame.case.scales
    motions = [
        [*in_space(body.translation) / scales.speed, *body.spin / scales.rate]
        for body in (body.at(time) for body in frame.case.bodies)
    ]
    return np.reshape(motions, (-1, 6))


def rigid_velocity(frame: Frame, motion: Array, arms: Array) -> Array:
    """The mesh's components of a motion's velocity, at arms along the case's axes."""
    return (motion[: arms.shape[1]] + cross(motion[3:], arms)) @ frame.components.T


def applied_loads(frame: Frame, time: float = 0.0) -> Array:
    """The force and torque on each body in the units of the mesh, [body, component]."""
    loads = [
        [*in_space(body.force or (0, 0)), *np.divide(body.torque or (0, 0, 0), frame.length)]
        for body in (body.at(time) for body in frame.case.bodies)
    ]
    return np.reshape(loads, (-1, 6)) / force_unit(frame)


def force_unit(frame: Frame) -> float:
    return frame.case.scales.stress * frame.length ** (frame.case.dimension - 1)
