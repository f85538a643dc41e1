"""Conditions on the faces of the box: fitting prescribed velocities, and pressures on outlets.

A face has one dimension fewer than the grid, so every rank works out the whole of it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.eb.steady.batches import rigid_jets
from cutfem_vp.eb.steady.cutting import SUBDIVISIONS
from cutfem_vp.eb.steady.momentum import Work
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.quadrature import cut_rule
from cutfem_vp.eb.steady.spaces import VelocitySpace


class FaceRule:
    """Quadrature over the wet part of one end of an axis."""

    def __init__(self, problem: Problem, space: VelocitySpace, axis: int, side: int) -> None:
        self._problem, self._space, self._axis, self._side = problem, space, axis, side
        self._along = [other for other in range(space.dimension) if other != axis]
        lower = lattice(*(space.edges[other][:-1] for other in self._along))
        widths = lattice(*(np.diff(space.edges[other]) for other in self._along))

        def on_face(points: Array) -> Array:
            return np.insert(points, axis, space.edges[axis][-side], axis=1)

        rule = cut_rule(
            lambda p: problem.distance(on_face(p)), lower, widths, SUBDIVISIONS[space.dimension]
        )
        self.points, self.areas = on_face(rule.points), rule.weights

    @cached_property
    def _blend(self) -> tuple:
        return self._problem.blend(self.points)

    @property
    def wall_weights(self) -> Array:
        return self._blend[0][:, 0]

    def rigid_velocities(self, modes: Array) -> Array:
        """[point, component, mode]."""
        values = np.zeros((*self.points.shape, modes.shape[1]))
        for body, blend in enumerate(self._blend[1]):
            for mode, motion in enumerate(modes[6 * body : 6 * body + 6].T):
                if len(blend.points) and motion.any():
                    values[blend.points, :, mode] += rigid_jets(blend, motion)[:, :, 0]
        return values

    @cached_property
    def splines(self) -> Array:
        """The face's splines, by their index in the whole grid."""
        counts = _spline_counts(self._space)
        lines = [np.arange(count) for count in counts]
        lines[self._axis] = lines[self._axis][[-self._side]]
        return np.ravel_multi_index(tuple(lattice(*lines).T), counts, order="F")

    @cached_property
    def collocation(self) -> sparse.csr_array:
        """[point, spline of the face]."""
        counts, size = _spline_counts(self._space), len(self.points)
        columns, values = np.zeros((size, 1), int), np.ones((size, 1))
        for axis in reversed(self._along):
            line = self._space.whole_axes[axis]
            cells, places = line.locate(self.points[:, axis])
            own = (cells[:, None] + np.arange(3)) % counts[axis]
            columns = (columns[:, :, None] * counts[axis] + own[:, None]).reshape(size, -1)
            values = (values[:, :, None] * line.at(cells, places)[:, None, 0]).reshape(size, -1)
        rows = np.repeat(np.arange(size), values.shape[1])
        return sparse.csr_array(
            (values.ravel(), (rows, columns.ravel())), (size, len(self.splines))
        )

    def fit(self, targets: Array, known: Array, values: Array) -> None:
        """Fill in the rows of `values` that are not known, so that w c is closest to the targets.

        The error is made orthogonal to the splines, which sum to one: the flow rate is exact.
        """
        values[~known] = targets[0] if len(targets) else 0
        if not len(targets) or (
            (self.wall_weights == 1).all() and (np.vstack([targets, values]) == targets[0]).all()
        ):
            return
        values[~known] = 0
        tests = self.collocation.T[~known] * self.areas
        mass = (tests * self.wall_weights) @ self.collocation
        square = mass[:, ~known]
        diagonal = square.diagonal()
        # Splines that miss the fluid, or all but miss it, stay near zero.
        square += sparse.diags_array(1e-12 * diagonal + 1e-14 * diagonal.max() + 1e-300)
        values[~known] = splu(square.tocsc()).solve(tests @ targets - mass @ values)


def _spline_counts(space: VelocitySpace) -> list[int]:
    layout = space.decomposition
    return [n if wraps else n + 2 for n, wraps in zip(layout.cells, layout.periodic, strict=True)]


class Faces:
    """The held coefficients are `values`, plus `lifts` times the bodies' motions.

    The second part cancels the rigid velocity where a body's collar reaches a face.
    """

    def __init__(self, problem: Problem, space: VelocitySpace, modes: Array) -> None:
        self._problem, self._space = problem, space
        self._rules: dict[tuple[int, int], FaceRule] = {}
        fitted = [each for c in range(space.dimension) for each in self._fit_component(c, modes)]
        indices = np.concatenate([np.zeros(0, int), *(each[0] for each in fitted)])
        columns = np.vstack([np.zeros((0, 1 + modes.shape[1])), *(each[1] for each in fitted)])
        self.indices, first = np.unique(indices, return_index=True)
        self._values = columns[first, 0]
        self.lifts = sparse.csr_array(columns[first, 1:]) @ sparse.csr_array(modes.T)

    def rule(self, axis: int, side: int) -> FaceRule:
        if (axis, side) not in self._rules:
            self._rules[axis, side] = FaceRule(self._problem, self._space, axis, side)
        return self._rules[axis, side]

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
        # A motion that respects a mirror has nothing to hold on it: those coefficients stay zero.
        faces = [f for f in self._problem.faces if f.held[component] and not f.is_mirror]
        for face in sorted(
            faces, key=lambda f: (f.axis != component, f.condition.value is not None)
        ):
            rule = self.rule(face.axis, face.side)
            given = self._problem.face_velocity(face, rule.points)[:, component]
            targets = np.column_stack([given, -rule.rigid_velocities(modes)[:, component]])
            _, here, there = np.intersect1d(rule.splines, done, return_indices=True)
            values, known = (
                np.zeros((len(rule.splines), targets.shape[1])),
                np.zeros(len(rule.splines), bool),
            )
            values[here], known[here] = done_values[there], True
            for mirror in (f for f in self._problem.faces if f.held[component] and f.is_mirror):
                layer = np.unravel_index(rule.splines, _spline_counts(self._space), order="F")[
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
        whole = np.ravel_multi_index(shifted, _spline_counts(space), mode="wrap", order="F")
        x, y, z = np.pad(local, ((0, 0), (0, 3 - space.dimension))).T
        indices = np.ravel_multi_index((component, z, y, x), space.shape)
        return indices, np.searchsorted(self.rule(face.axis, face.side).splines, whole)

    def add_outlet_work(self, work: Work) -> None:
        """Add what the outlets' pressures do, as this rank's share."""
        problem, space = self._problem, self._space
        for face in (face for face in problem.faces if face.is_open):
            pressure = (face.condition.pressure - problem.pressure_level) / problem.scales.stress
            if not pressure or not len((rule := self.rule(face.axis, face.side)).areas):
                continue
            push = face.outward * pressure * rule.areas
            field, (indices, rows) = space.zeros(), self._on_this_rank(face, face.axis)
            field.reshape(-1)[indices] = (rule.collocation.T @ (push * rule.wall_weights))[rows]
            work.field += space.keep_owned(field)
            rigid = rule.rigid_velocities(np.eye(work.loads.size))[:, face.axis]
            work.loads += (push @ rigid).reshape(-1, 6) / space.comm.size
