"""Coarser grids and their operators.

Whole cells hand down volume averages of their tangent. Cut cells hand down their matrices exactly
(Galerkin), because a spline that barely reaches the fluid tolerates no approximation.
"""

from itertools import pairwise

import numpy as np

from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.simd.threads import threads_for
from cutfem_vp.eb.steady.averaging import Averaging, groups
from cutfem_vp.eb.steady.cell_matrices import project_matrices
from cutfem_vp.eb.steady.kronecker import Kronecker
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.spaces import BLOCK, VelocitySpace


def coarser_space(space: VelocitySpace, widest: float) -> VelocitySpace:
    """Merge pairs of cells that are at most `widest` together, keeping two cells on each rank.

    Long cells of a graded grid wait for the others, which is what a point smoother needs.
    """
    edges, cuts = [], []
    for line, bounds in zip(space.edges, space.decomposition.cuts, strict=True):
        kept = [0]
        for start, stop in pairwise(bounds):
            merges = stop - start - 2
            while (at := kept[-1]) < stop:
                merge = merges > 0 and at + 2 <= stop and line[at + 2] - line[at] <= widest
                merges -= merge
                kept.append(at + 1 + int(merge))
        edges.append(line[kept])
        cuts.append(np.searchsorted(kept, bounds))
    return VelocitySpace(edges, Decomposition(cuts, space.decomposition.periodic, space.comm))


class Coarsening:
    """The operator one level below `fine`, and the transfers between the two."""

    def __init__(self, fine: Operator, space: VelocitySpace) -> None:
        self._fine = fine
        pairs = list(zip(space.axes, fine.space.axes, strict=True))
        prolongations = [coarse.prolongation(line) for coarse, line in pairs]
        self.prolong = Kronecker(prolongations)
        self.restrict_defect = Kronecker([-prolongations[0].T, *(p.T for p in prolongations[1:])])
        """Minus the transpose, which turns a defect into a coarse load."""

        parents = np.zeros((3, BLOCK + max(fine.space.cells)), np.intp)
        self._refinements = np.zeros((*parents.shape, 3, 3), fine.dtype)
        self._refinements[2, 0, 0, 0] = 1
        for axis, (coarse, line) in enumerate(pairs):
            parents[axis, : line.cells], self._refinements[axis, : line.cells] = coarse.refinement(
                line
            )
            parents[axis, line.cells :] = coarse.cells - 1

        x, y, z = (parents[axis, fine.cells.cut[:, axis]] for axis in range(3))
        self._families = order, starts = groups(np.ravel_multi_index((z, y, x), space.cell_shape))
        cut = np.stack([x, y, z], axis=-1)[order[starts[:-1]]]
        self._averaging = Averaging(fine, space, parents, cut)
        self.operator = self._averaging.operator

    def update(self) -> None:
        """Follow the fine operator."""
        self._averaging.update()
        matrices, cut = self._fine.matrices, self._fine.cells.cut
        threads, out = threads_for(matrices.size), self.operator.matrices
        project_matrices(
            threads, self._fine.axes, matrices, cut, self._families, self._refinements, out
        )
