"""A rank's tiles of a tree, with tables of their splines along each axis."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import decode, encode, index_bits
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.simd.squares import SIDE
from cutfem_vp.eb.steady.basis.splines import tile_polynomials, values_at
from cutfem_vp.geometry.quadrature import gauss

_ALONG = np.divmod(np.arange(LANES), SIDE)[::-1]
"""Each lane's place in its square, along x and along y."""


class Grid:
    """Tiles with the same level and index along an axis share a *line* of the tables.

    A tile has four Gauss points along each axis, two in each cell. They fill one *packet* of lanes
    in 2D, and in 3D one for each of four layers along z.
    """

    def __init__(self, tree: Tree, keys: Array, comm: MPI.Intracomm) -> None:
        self.tree, self.keys, self.comm, self.dimension = tree, keys, comm, tree.dimension
        self.levels, self.indices = decode(keys, tree.dimension)
        self.layers = SIDE ** (tree.dimension - 2)
        self.lines = np.empty(self.indices.shape, np.intp)
        """[tile, axis]."""
        knots: list[Array] = []
        for axis, indices in enumerate(self.indices.T):
            found, lines = np.unique(encode(self.levels, indices[:, None]), return_inverse=True)
            self.lines[:, axis] = lines + sum(map(len, knots))
            levels, tiles = decode(found[:, None], 1)
            knots.append(tree.edge(axis, levels, 2 * tiles[..., 0] + np.arange(-2, 5)))
        self.knots = np.concatenate(knots)
        """[line, 7]: the edges of its two cells, with two more at each end."""
        self.line_axes = np.repeat(np.arange(tree.dimension), [len(each) for each in knots])
        self.lower = self.knots[self.lines, 2]
        self.widths = self.knots[self.lines, 4] - self.lower

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def sheets(self) -> Array:
        """A rising label for each tile's level and index along the last axis."""
        return self.keys >> (self.dimension - 1) * index_bits(self.dimension)

    def on_side(self, axis: int, side: int) -> Array:
        """Marks the tiles at one end of an axis."""
        return self.indices[:, axis] == side * ((self.tree.tiles[axis] << self.levels) - 1)

    def cell_boxes(self, tiles: Array, offsets: Array) -> tuple[Array, Array]:
        """Lower corners and widths of cells, given by their tile and their offsets of 0 or 1."""
        lower = self.knots[self.lines[tiles], 2 + offsets]
        return lower, self.knots[self.lines[tiles], 3 + offsets] - lower

    @cached_property
    def polynomials(self) -> Array:
        """[2 x line + offset, derivative, spline, power]. The last is a constant, for z in 2D."""
        table = np.zeros((2 * len(self.knots) + 1, 2, 3, 3))
        table[:-1], table[-1, 0, 0, 0] = tile_polynomials(self.knots).reshape(-1, 2, 3, 3), 1
        return table

    @cached_property
    def gauss_places(self) -> Array:
        """[line, point], from 0 to 1 across the tile."""
        edges = self.knots[:, 2:5, None] - self.knots[:, 2:3, None]
        places = edges[:, :2] + np.diff(edges, axis=1) * gauss(2)[0]
        return (places / edges[:, 2:]).reshape(-1, SIDE)

    @cached_property
    def collocation(self) -> Array:
        """[line, derivative, Gauss point, spline]."""
        places = self.gauss_places.reshape(-1, 2, 1, 2, 1)
        values = values_at(self.polynomials[:-1].reshape(-1, 2, 2, 1, 3, 3), places)
        matrices = np.zeros((len(self.knots), 2, SIDE, SIDE))
        matrices[..., :2, :3], matrices[..., 2:, 1:] = values[:, 0], values[:, 1]
        return matrices

    def in_lanes(self, per_point: Array) -> Array:
        """From [line, Gauss point] to [line, layer, lane]."""
        picks = np.stack(np.broadcast_arrays(*_ALONG, np.arange(SIDE)[:, None]))[:, : self.layers]
        return per_point[np.arange(len(per_point))[:, None, None], picks[self.line_axes]]

    @cached_property
    def lane_places(self) -> Array:
        return self.in_lanes(self.gauss_places)

    @cached_property
    def lane_cells(self) -> Array:
        """[layer, lane]: which of a tile's cells holds each Gauss point, x varying fastest."""
        return _ALONG[0] // 2 + 2 * (_ALONG[1] // 2) + 4 * (np.arange(self.layers)[:, None] // 2)

    def kernel_tables(self, matrices: Array, dtype: DTypeLike) -> Array:
        """Matrices [line, kind, point, spline] as the kernels of `tiles` take them.

        Along x and y, entry k is the k-th cyclic diagonal. Along z, entry 0 is the matrix itself.
        """
        tables = aligned_zeros((*matrices.shape[:2], SIDE, LANES), dtype)
        for axis, points in enumerate(_ALONG):
            splines = (points + np.arange(SIDE)[:, None]) % SIDE
            tables[self.line_axes == axis] = matrices[self.line_axes == axis][..., points, splines]
        upright = self.line_axes == 2
        tables[upright, :, 0] = matrices[upright].reshape(-1, matrices.shape[1], LANES)
        return tables
