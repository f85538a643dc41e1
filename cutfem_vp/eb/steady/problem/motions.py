"""The bodies' rigid motions: six numbers each, the velocity and then the spin."""

import numpy as np
from scipy.linalg import orth

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.cases.body import Body
from cutfem_vp.eb.steady.problem.frame import Frame
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.results.loads import BodyResult, unfold_loads


def _possible(frame: Frame) -> Array:
    """Marks the motions that keep the frame's symmetry."""
    if frame.plane is None:
        return np.array([1, 1, 0, 0, 0, 1] if frame.dimension == 2 else [1] * 6)
    axial = np.eye(3)[frame.plane.axis]
    return np.append(axial if frame.is_round else np.ones(3), axial)


def _velocity_fields(problem: Problem, body: Body) -> Array:
    """[component, 1 + axis, motion]: the velocity where the arms are zero, and its slopes."""
    frame, motions, offset = problem.frame, np.eye(6), np.zeros(3)
    if plane := frame.plane:
        to_plane = (plane.origin - body.center) / problem.scales.length
        offset[frame.order[2]] = to_plane[frame.order[2]]
        if frame.is_round:  # only the part of a motion that is the same in every meridian counts
            on_axis = np.hstack(
                [motions[:, :3] + np.cross(motions[:, 3:], to_plane), motions[:, 3:]]
            )
            motions = on_axis * _possible(frame)
            motions[:, :3] -= np.cross(motions[:, 3:], to_plane)
    velocities, spins = motions[:, :3], motions[:, 3:]
    slopes = [np.cross(spins, np.eye(3)[axis]) for axis in frame.along]
    return np.stack([velocities + np.cross(spins, offset), *slopes]).transpose(2, 0, 1)[frame.order]


class Motions:
    """`modes` is a basis of the motions that respect the mirrors, and `free` of those unknown."""

    def __init__(self, problem: Problem) -> None:
        self._problem, frame = problem, problem.frame
        bodies, scales = problem.case.bodies, problem.scales
        self.speeds = np.repeat([scales.speed, scales.rate], 3)
        self._forces = problem.force_scale * np.repeat([1, scales.length], 3)
        fields = [_velocity_fields(problem, body) for body in bodies]
        self.fields = np.reshape(fields, (-1, frame.components, 1 + frame.dimension, 6))
        """[body, component, 1 + axis, motion]: each motion as an affine function of the arms."""

        count = 6 * len(bodies)
        felt = np.diag(self.fields.any(axis=(1, 2)).ravel()).reshape(count, len(bodies), 6)
        unfolding = [self._unfold(unit * self._forces) / self._forces for unit in felt]
        self._unfolding = np.reshape(unfolding, (count, count))
        self.modes = orth(self._unfolding) if bodies else self._unfolding
        unknown = np.repeat([[body.moves_freely, body.spins_freely] for body in bodies], 3)
        self.possible = _possible(frame)
        unknown = unknown * np.tile(self.possible, len(bodies))
        self.free = (
            orth(unknown[:, None] * self._unfolding) if unknown.any() else np.zeros((count, 0))
        )
        self.free_modes = [mode.reshape(-1, 6) for mode in self.free.T]
        self.take(problem)

    def take(self, problem: Problem) -> None:
        """The given motions and loads, and the bodies' inertia, at a problem's time."""
        self._problem, self.case, bodies = problem, problem.solved_case, problem.case.bodies
        forces, step = self._forces * 2 ** len(problem.frame.mirrors), problem.step

        def rows(pairs: list[tuple]) -> Array:
            sixes = [np.append(in_space(a or np.zeros(3)), b or np.zeros(3)) for a, b in pairs]
            return np.reshape(sixes, (-1, 6))

        self.given = rows([(body.velocity, body.angular_velocity) for body in bodies]) / self.speeds
        self.applied = rows([(body.force, body.torque) for body in bodies]) / forces
        self.masses, self._momenta = np.zeros((len(bodies), 6, 6)), 0 * self.given
        if step and step.masses is not None and step.momenta is not None:
            self.masses = step.masses * self.speeds / forces[:, None]
            self._momenta = step.momenta / forces

    def inertial_loads(self, motions: Array) -> Array:
        """What it takes to give the bodies these motions, by the end of a step."""
        return np.einsum("bmn,bn->bm", self.masses, motions) + self._momenta

    def velocities(self, motions: Array) -> Array:
        """[body, component, 1 + axis], as `weighting` takes them."""
        return np.einsum("bilm,bm->bil", self.fields, motions)

    def loads(self, rigid: Array) -> Array:
        """The transpose of `velocities`."""
        return np.einsum("bilm,bil->bm", self.fields, rigid)

    def _unfold(self, loads: Array) -> Array:
        case, mirrors = self._problem.case, self._problem.frame.mirrors
        forces, torques = unfold_loads(case, mirrors, loads[:, : case.dimension], loads[:, 3:])
        return np.hstack([in_space(forces), torques])

    def unfolded(self, loads: Array) -> Array:
        """On the whole bodies, from those on their parts in the frame."""
        return (loads.ravel() @ self._unfolding).reshape(-1, 6)

    def of_loads(self, weights: Array) -> Array:
        """The motions whose work is a weighted sum of the whole bodies' loads, in the case's units.

        Those of free bodies are given, and so left out.
        """
        motions = (
            self._unfolding
            @ (weights * self._forces).ravel()
            * np.tile(self.possible, len(weights))
        )
        return (motions - self.free @ (motions @ self.free)).reshape(-1, 6)

    def results(self, motions: Array, loads: Array, of_pressure: Array) -> dict[str, BodyResult]:
        """In the case's units and for the whole domain, given what the fluid does to each part."""
        case, dimension, results = self.case, self.case.dimension, {}
        wholes = (self.unfolded(each) * self._forces for each in (loads, of_pressure))
        rows = zip(*wholes, motions * self.speeds, strict=True)
        for body, (load, pressed, motion) in zip(case.bodies, rows, strict=True):
            found: dict = {}
            if body.is_free:
                found = {"velocity": motion[:dimension], "angular_velocity": motion[3:]}
            results[body.name] = BodyResult(
                load[:dimension],
                load[3:],
                pressure_force=pressed[:dimension],
                viscous_force=(load - pressed)[:dimension],
                power=None if body.wall_velocity else 0.0 - float(load @ motion),
                **found,
            )
        return results
