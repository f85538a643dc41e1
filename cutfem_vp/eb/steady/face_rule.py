"""Quadrature on a face of the box, and the fit of its splines to given values."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.steady.batches import rigid_jets
from cutfem_vp.eb.steady.cutting import SUBDIVISIONS
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.quadrature import cut_rule
from cutfem_vp.eb.steady.spaces import VelocitySpace


class FaceRule:
    """Quadrature over this rank's wet part of one end of an axis."""

    def __init__(self, problem: Problem, space: VelocitySpace, axis: int, side: int) -> None:
        self._space, self._axis, self._side = space, axis, side
        self._along = [other for other in range(space.dimension) if other != axis]
        layout = space.decomposition
        mine = slice(None if layout.place[axis] == side * (layout.ranks[axis] - 1) else 0)
        lower = lattice(*(space.axes[other].edges[:-1] for other in self._along))[mine]
        widths = lattice(*(space.axes[other].widths for other in self._along))[mine]

        def on_face(points: Array) -> Array:
            placed = np.full((len(points), space.dimension), space.edges[axis][-side])
            placed[:, self._along] = points
            return placed

        rule = cut_rule(
            lambda p: problem.distance(on_face(p)), lower, widths, SUBDIVISIONS[space.dimension]
        )
        self.points, self.areas = on_face(rule.points), rule.weights
        weights, self._blends = problem.blend(self.points)
        self.wall_weights = weights[:, 0].copy()

    def rigid_velocities(self, modes: Array) -> Array:
        """[point, component, mode]."""
        values = np.zeros((*self.points.shape, modes.shape[1]))
        for body, blend in enumerate(self._blends):
            for mode, motion in enumerate(modes[6 * body : 6 * body + 6].T):
                if len(blend.points) and motion.any():
                    values[blend.points, :, mode] += rigid_jets(blend, motion)[:, :, 0]
        return values

    @cached_property
    def splines(self) -> Array:
        """All the face's splines, by their index in the whole grid."""
        counts = spline_counts(self._space)
        lines = [np.arange(count) for count in counts]
        lines[self._axis] = lines[self._axis][[-self._side]]
        return np.ravel_multi_index(tuple(lattice(*lines).T), counts, order="F")

    @cached_property
    def collocation(self) -> sparse.csr_array:
        """[point, spline of the face]."""
        counts, size = spline_counts(self._space), len(self.points)
        columns, values = np.zeros((size, 1), int), np.ones((size, 1))
        for axis in reversed(self._along):
            line = self._space.whole_axes[axis]
            cells, places = line.locate(self.points[:, axis])
            shape = size, 3 * values.shape[1]
            own = (cells[:, None] + np.arange(3)) % counts[axis]
            columns = (columns[:, :, None] * counts[axis] + own[:, None]).reshape(shape)
            values = (values[:, :, None] * line.at(cells, places)[:, None, 0]).reshape(shape)
        rows = np.repeat(np.arange(size), values.shape[1])
        return sparse.csr_array(
            (values.ravel(), (rows, columns.ravel())), (size, len(self.splines))
        )

    def fit(self, targets: Array, known: Array, values: Array) -> None:
        """Collective: fill in the unknown rows of `values`, so that w c is closest to the targets.

        The error is made orthogonal to the splines, which sum to one: the flow rate is exact.
        """
        over_ranks = self._space.over_ranks
        firsts = over_ranks(list(targets[:1]))
        values[~known] = firsts[0] if firsts else 0
        if not firsts:
            return
        is_uniform = (targets == firsts[0]).all() and (values == firsts[0]).all()
        if not over_ranks(int(not is_uniform or (self.wall_weights < 1).any())):
            return
        values[~known] = 0
        tests = self.collocation.T[~known] * self.areas
        mass = over_ranks((tests * self.wall_weights) @ self.collocation)
        square = mass[:, ~known]
        diagonal = square.diagonal()
        # Splines that miss the fluid, or all but miss it, stay near zero.
        square += sparse.diags_array(1e-12 * diagonal + 1e-14 * diagonal.max() + 1e-300)
        values[~known] = splu(square.tocsc()).solve(over_ranks(tests @ targets) - mass @ values)


def spline_counts(space: VelocitySpace) -> list[int]:
    layout = space.decomposition
    return [n if wraps else n + 2 for n, wraps in zip(layout.cells, layout.periodic, strict=True)]
