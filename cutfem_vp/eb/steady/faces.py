"""Conditions on the faces of the box: fitting prescribed velocities, and pressures on outlets."""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.eb.steady.face_rule import FaceRule, spline_counts
from cutfem_vp.eb.steady.momentum import Work
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.spaces import VelocitySpace
from cutfem_vp.parallel import together


class Faces:
    """The held coefficients are `values`, plus `lifts` times the bodies' motions.

    The second part cancels the rigid velocity where a body's collar reaches a face.
    """

    def __init__(self, problem: Problem, space: VelocitySpace, modes: Array) -> None:
        self._problem, self._space = problem, space
        closed_mirrors = [(f.axis, f.side) for f in problem.faces if f.is_mirror and not f.is_open]
        ends = [
            end for end in np.ndindex(space.dimension, 2) if end[1] or end not in closed_mirrors
        ]
        with together(space.comm):  # a user's functions run here
            self.rules = {end: FaceRule(problem, space, end[0], end[1]) for end in ends}
            """By axis and side. Lower mirrors that no flow crosses need none."""
            # A motion that respects a mirror has nothing to hold on it: its coefficients stay zero.
            self._given = [
                (face, problem.face_velocity(face, self.rules[face.axis, face.side].points))
                for face in problem.faces
                if any(face.held) and not face.is_mirror
            ]
        fitted = [each for c in range(space.dimension) for each in self._fit_component(c, modes)]
        indices = np.concatenate([np.zeros(0, int), *(each[0] for each in fitted)])
        columns = np.vstack([np.zeros((0, 1 + modes.shape[1])), *(each[1] for each in fitted)])
        self.indices, first = np.unique(indices, return_index=True)
        self._values = columns[first, 0]
        self.lifts = sparse.csr_array(columns[first, 1:]) @ sparse.csr_array(modes.T)

    def hold(self, field: Array, motions: Array, homogeneous: bool = False) -> None:
        field.reshape(-1)[self.indices] = self.lifts @ motions.ravel() + (
            0 if homogeneous else self._values
        )

    def reaction(self, work: Work) -> Array:
        """The work on each rigid motion together with its lift, summed over the ranks."""
        loads = work.loads
        if self.lifts.nnz:
            loads = loads + (work.field.reshape(-1)[self.indices] @ self.lifts).reshape(-1, 6)
        return self._space.over_ranks(loads)

    def _fit_component(self, component: int, modes: Array) -> Iterator[tuple[Array, Array]]:
        """Where faces meet, the one that the flow passes through decides; then walls at rest."""
        done, done_values = np.zeros(0, int), np.zeros((0, 1 + modes.shape[1]))
        faces = [(face, given) for face, given in self._given if face.held[component]]
        faces.sort(key=lambda f: (f[0].axis != component, f[0].condition.value is not None))
        for face, given in faces:
            rule = self.rules[face.axis, face.side]
            rigid = rule.rigid_velocities(modes)[:, component]
            targets = np.column_stack([given[:, component], -rigid])
            _, here, there = np.intersect1d(rule.splines, done, return_indices=True)
            values, known = (
                np.zeros((len(rule.splines), targets.shape[1])),
                np.zeros(len(rule.splines), bool),
            )
            values[here], known[here] = done_values[there], True
            for mirror in (f for f in self._problem.faces if f.held[component] and f.is_mirror):
                layer = np.unravel_index(rule.splines, spline_counts(self._space), order="F")[
                    mirror.axis
                ]
                known |= layer == mirror.side * (self._space.decomposition.cells[mirror.axis] + 1)
            rule.fit(targets, known, values)
            done, done_values = np.append(done, rule.splines), np.vstack([done_values, values])
            indices, rows = self._on_this_rank(face, component)
            yield indices, values[rows]

    def _on_this_rank(self, face: Face, component: int) -> tuple[Array, Array]:
        """Flat indices of this rank's coefficients on a face, and their places among the face's."""
        space = self._space
        if space.face(face.axis, face.side) is None:
            return np.zeros(0, int), np.zeros(0, int)
        lines = [np.arange(count + 2) for count in space.cells]
        lines[face.axis] = lines[face.axis][[-face.side]]
        local = lattice(*lines)
        shifted = tuple((local + space.decomposition.start).T)
        whole = np.ravel_multi_index(shifted, spline_counts(space), mode="wrap", order="F")
        indices = local @ np.cumprod([1, *space.shape[:1:-1]])[: space.dimension]
        indices += component * prod(space.shape[1:])
        return indices, np.searchsorted(self.rules[face.axis, face.side].splines, whole)

    def add_outlet_work(self, work: Work) -> None:
        """Add what the outlets' pressures do, as this rank's share."""
        problem, space = self._problem, self._space
        for face in (face for face in problem.faces if face.is_open):
            pressure = (face.condition.pressure - problem.pressure_level) / problem.scales.stress
            if not pressure:
                continue
            rule = self.rules[face.axis, face.side]
            push = face.outward * pressure * rule.areas
            on_splines = space.over_ranks(rule.collocation.T @ (push * rule.wall_weights))
            field, (indices, rows) = space.zeros(), self._on_this_rank(face, face.axis)
            field.reshape(-1)[indices] = on_splines[rows]
            work.field += space.keep_owned(field)
            rigid = rule.rigid_velocities(np.eye(work.loads.size))[:, face.axis]
            work.loads += (push @ rigid).reshape(-1, 6)
