"""The rigid motions that free bodies can make. A motion is a velocity and a spin, six numbers."""

import numpy as np
from mpi4py.MPI import Intracomm
from scipy.linalg import null_space

from cutfem_vp.arrays import AXES, Array, in_space
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.errors import InputError
from cutfem_vp.fem.mesh.frame import Frame


def _possible(frame: Frame) -> Array:
    """The components of a motion that the form of the solve has."""
    return {
        "planar": np.array([1, 1, 0, 0, 0, 1]),
        "axisymmetric": np.append(frame.basis[-1], np.zeros(3)),
        "3D": np.ones(6),
    }[frame.form]


def check_anchored(frame: Frame, comm: Intracomm, points: Array, dirichlet: Array) -> None:
    """Refuse a steady flow that could take on a rigid motion as a whole.

    `dirichlet` has the boundary that sets each component at the points, and is negative elsewhere.
    """
    case, axes = frame.case, np.eye(3)
    if case.time and case.fluid.density:
        return

    def stops(arms: Array, directions: Array) -> Array:
        """Rows that give the velocity of a motion at places, along directions."""
        return np.hstack([directions, np.cross(arms, directions)])

    loose = [
        index for index, body in enumerate(case.bodies) if body.spins_freely or body.moves_freely
    ]
    nodes, components = np.nonzero((dirichlet >= 0) & ~np.isin(dirichlet, loose))
    basis = in_space(frame.basis)
    rows = [stops(points[nodes] @ basis, basis[components]), np.diag(1 - _possible(frame))]
    for body in (case.bodies[index] for index in loose):
        if not body.moves_freely:
            rows.append(stops(in_space(body.center - frame.origin) / frame.length, axes))
        if not body.spins_freely:
            rows.append(np.eye(6)[3:])
    for direction in basis[np.array(frame.periodic)]:
        rows.append(stops(direction, axes) * np.repeat([0, 1], 3))
    stiffness = comm.allreduce(sum(row.T @ row for row in rows))
    values, motions = np.linalg.eigh(stiffness)
    if values[0] < 1e-12 * values[-1] or not values[-1]:
        slides = np.flatnonzero(np.diag(stiffness)[:3] == 0)
        turning = f"from turning about {AXES[np.abs(motions[3:, 0]).argmax()]}"
        way = f"from sliding along {AXES[slides[0]]}" if len(slides) else turning
        problem = f"nothing keeps the fluid {way} as a whole; add a wall, or fix a body"
        raise InputError("boundaries", problem)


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


def applied_loads(frame: Frame) -> Array:
    """The force and torque on each body in the units of the mesh, [body, component]."""
    loads = [
        [*in_space(body.force or (0, 0)), *np.divide(body.torque or (0, 0, 0), frame.length)]
        for body in frame.case.bodies
    ]
    return np.reshape(loads, (-1, 6)) / force_unit(frame)


def force_unit(frame: Frame) -> float:
    return frame.case.scales.stress * frame.length ** (frame.case.dimension - 1)
