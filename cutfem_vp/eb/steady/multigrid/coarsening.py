"""Coarser grids and their operators.

Every family of leaves is merged at once, on all levels. Once only a lattice is left, its tiles are
merged in pairs. A coarse tile lives on each rank that has one of its children, with that rank's
part of the tangent, so nothing moves between ranks.

Whole tiles pass on averages of their tangent. Cut cells pass on their matrices exactly (Galerkin),
because a spline that barely reaches the fluid tolerates no approximation.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import contains, parents
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.basis.cells import Cells, cells_of
from cutfem_vp.eb.steady.basis.grid import Grid
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.basis.splines import cell_refinement
from cutfem_vp.eb.steady.multigrid.averaging import Averaging, groups
from cutfem_vp.eb.steady.operator.cell_matrices import CellMatrices, restrict_matrices
from cutfem_vp.eb.steady.operator.stiffness import Operator

_WIDEST_MERGED = 2.5
"""Tiles are merged if that leaves them at most this many times as wide as the finest was."""


def coarser_tree(tree: Tree) -> Tree | None:
    """The next tree, if any. Long tiles wait for the others, as a point smoother needs."""
    if tree.depth:
        return tree.coarsened()
    widest = _WIDEST_MERGED * min(np.diff(line[::2]).min() for line in tree.edges)
    while True:
        edges = [_merged(line, widest) for line in tree.edges]
        if tree.seam:  # it stays symmetric
            line = tree.edges[along := tree.seam[1]]
            half = _merged(line[: len(line) // 2 + 1], widest)
            edges[along] = np.append(half, line[-1] - half[-2::-1])
        coarse = replace(tree, edges=tuple(edges))
        if coarse.tiles.prod() < 0.7 * tree.tiles.prod():
            return coarse
        if widest > max(line[-1] for line in tree.edges):
            return None
        widest *= 1.5


def _merged(edges: Array, widest: float) -> Array:
    kept = [0]
    while (at := kept[-1]) < len(edges) - 1:
        step = 2 if at + 4 < len(edges) and edges[at + 4] - edges[at] <= widest else 1
        kept += [at + step, at + 2 * step]
    return edges[kept]


def _parent_keys(fine: Grid, coarse: Tree) -> Array:
    if coarse.edges is not fine.tree.edges:
        return coarse.locate(fine.lower + fine.widths / 2)
    above = parents(fine.keys, fine.dimension)
    return np.where((fine.levels == 0) | contains(coarse.split, above), fine.keys, above)


class Coarsening:
    """The operator one level below `fine`, and the transfers between the two.

    `parents` has the coarse cut cell of each fine one.
    """

    def __init__(self, fine: Operator, tree: Tree) -> None:
        self._fine, grid = fine, fine.space.grid
        keys, homes = np.unique(_parent_keys(grid, tree), return_inverse=True)
        space = Space(Grid(tree, keys, grid.comm), degree=2)
        self.prolongation = fine.space.prolongation(space)
        self.restriction = self.prolongation.transposed()
        self._averaging = Averaging(fine, space.grid, homes)
        cut = self._merge_cut_cells(space, homes[fine.cut.tiles])
        self.operator = Operator(
            space, fine.components, self._averaging.whole, cut, self._averaging.tangent
        )

    def _merge_cut_cells(self, space: Space, tiles: Array) -> Cells:
        fine, coarse, dimension = self._fine.space.grid, space.grid, space.grid.dimension
        lines, offsets = np.divmod(self._fine.cut.lines[:, :dimension], 2)
        knots = fine.knots[lines[..., None], offsets[..., None] + np.arange(1, 5)]
        offsets = (knots[..., 1:3].mean(axis=-1) > coarse.knots[coarse.lines[tiles], 3]).astype(int)
        inner = (knots - coarse.lower[tiles, :, None]) / coarse.widths[tiles, :, None]
        polynomials = coarse.polynomials[2 * coarse.lines[tiles] + offsets, 0]
        self._refinements = np.zeros((len(tiles), 3, 3, 3), self._fine.dtype)
        self._refinements[:, 2, 0, 0] = 1
        for axis in range(dimension):
            self._refinements[:, axis] = cell_refinement(polynomials[:, axis], inner[:, axis])
        labels = 8 * tiles + offsets @ 2 ** np.arange(dimension)
        _, firsts, self.parents = np.unique(labels, return_index=True, return_inverse=True)
        return cells_of(space, tiles[firsts], offsets[firsts])

    def update(self, cells: Iterable[CellMatrices]) -> Iterator[CellMatrices]:
        """Follow the fine operator in whole tiles, and restrict its cut cells' matrices."""
        self._averaging.update()
        return map(self._restricted, cells)

    def _restricted(self, part: CellMatrices) -> CellMatrices:
        parents = self.parents[part.cells]
        families = order, starts = groups(parents)
        matrices = restrict_matrices(part.values, families, self._refinements[part.cells])
        return CellMatrices(parents[order[starts[:-1]]], matrices)
