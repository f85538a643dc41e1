"""Pressure on the nodes: its gradient G, the divergence D, and the approximate Laplacian L.

Pressure is multilinear in each cell, and G is its gradient at the fluid's centroid: along each
axis, a weighted mean of the differences along the cell's edges. D is minus the adjoint of G, plus
what crosses the boundaries. L is the same mean of the squared differences, which makes it a lattice
Laplacian that equals D G for a linear pressure and bounds it always: the projection is stable.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.boundaries import BoxBoundaries
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.grid.interpolation import shape_factors
from cutfem_vp.eb.projection.linear.halving import correlate
from cutfem_vp.eb.vectors import clear, multiply
from cutfem_vp.spec import value_at


class Nodal:
    def __init__(self, grid: CutGrid, boundaries: BoxBoundaries) -> None:
        self._grid, self._boundaries = grid, boundaries
        self.lattice = grid.cells.nodes([(f.axis, f.side) for f in grid.region.faces if f.is_open])
        offsets = grid.corners @ grid.strides
        self._offsets, self._reach = tuple(offsets.tolist()), int(offsets[-1])
        self._signs = (2 * grid.corners - 1) / grid.spacing
        inside = grid.inside() & grid.cells.leaves()
        self._whole = grid.whole & inside

        chosen = inside[grid.cut] & grid.cells.near(grid.cut, 1)
        self._cut = grid.cut[chosen]
        self._cut_nodes = self._cut[:, None] + offsets
        factors = shape_factors(grid.corners, grid.moments.centroid[chosen])
        self._edge_weights = np.stack(
            [np.delete(factors, axis, axis=2).prod(axis=2) for axis in range(grid.dimension)]
        )
        """[axis, cut cell, corner]: the weight in G of the edge that ends at the corner."""
        self._cut_gradient = self._edge_weights * self._signs.T[:, None]

        # By the divergence theorem, so that a uniform flow has no divergence.
        on_walls = self._cut_gradient * grid.volume[self._cut, None]
        for axis, pair in enumerate(grid.face_moments):
            for outward, face in zip((-1, 1), pair, strict=True):
                shapes = shape_factors(grid.corners, face.centroid[chosen]).prod(axis=2)
                on_walls[axis] -= (
                    outward * face.fraction[chosen, None] * shapes / grid.spacing[axis]
                )
        self._wall_outflow = np.einsum("amc,ma->mc", on_walls, grid.wall_patches(chosen).velocity)
        owned = grid.cells.owned[self._cut]
        self._wall_nodes, self._wall_weights = self._cut_nodes[owned], on_walls[:, owned]

        self._box_outflow = []
        for side in boundaries.sides:
            if not (side.face.is_open or side.face.condition.value is None):
                axis = side.face.axis
                wet = np.flatnonzero(inside[side.cells] & (side.aperture > 0))
                shapes = shape_factors(grid.corners, side.centroids[wet]).prod(axis=2)
                weights = side.face.outward * side.areas[wet, None] * shapes
                level = grid.corners[:, axis] == 0
                nodes = np.minimum(side.faces[wet, None] + offsets[level], grid.cells.size - 1)
                self._box_outflow.append((side, wet, nodes.ravel(), weights[:, level]))

    def impose_open_pressures(self, pressure: Array) -> None:
        for side in self._boundaries.sides:
            if side.face.has_pressure:
                pressure[side.faces] = value_at(side.face.condition.pressure, 0.0)

    def gradient(self, out: Array, pressure: Array) -> None:
        """G p, which is zero in covered cells. The ghosts of `pressure` must be filled."""
        for axis, values in enumerate(out):
            weights = tuple(self._signs[:, axis] * 2 / len(self._offsets))
            correlate(values[: -self._reach], 0.0, pressure, self._offsets, weights)
            multiply(values, values, self._whole)
        self._grid.cells.rescale(out, -1)
        out[:, self._cut] = np.einsum("amc,mc->am", self._cut_gradient, pressure[self._cut_nodes])

    def _scatter(self, out: Array, values: Array, whole: Array, cut: Array, order: int) -> None:
        """Add cell values to their corners, with weights for whole cells and for each cut one.

        The weights are those of so many derivatives on the finest level.
        """
        grid, masked = self._grid, self._grid.work[0]
        multiply(masked, values, self._whole)
        grid.cells.rescale(masked, grid.dimension - order)
        correlate(out[self._reach :], 1.0, masked, self._offsets, tuple(whole[::-1]))
        amounts = (values[self._cut] * grid.volume[self._cut])[:, None] * cut
        np.add.at(out, self._cut_nodes.ravel(), amounts.ravel())

    def divergence(self, out: Array, vectors: Array, *, moving: bool = True) -> None:
        """D u: the divergence integrated against each node's shape function, per volume of a cell.

        Unless `moving`, nothing crosses the boundaries. It fills the ghosts that it needs.
        """
        self._grid.cells.exchange(vectors)
        clear(out)
        for axis, values in enumerate(vectors):
            self.add_derivative(out, values, axis)
        if moving:
            self.add_prescribed_outflow(out)
        self.lattice.collect(out)
        multiply(out, out, self.lattice.owned)

    def add_derivative(self, out: Array, values: Array, axis: int) -> None:
        """One axis's term of D, on all nodes. The ghosts of `values` must be filled."""
        whole = -self._signs[:, axis] * 2 / len(self._offsets)
        self._scatter(out, values, whole, -self._cut_gradient[axis], 1)

    def add_prescribed_outflow(self, out: Array) -> None:
        """The term of D for what leaves through moving walls and Dirichlet faces."""
        np.add.at(out, self._cut_nodes.ravel(), self._wall_outflow.ravel())
        for side, wet, nodes, weights in self._box_outflow:
            np.add.at(out, nodes, (side.velocity[side.face.axis, wet, None] * weights).ravel())

    def edge_weights(self, out: Array, sigma: Array) -> None:
        """The edges of L for div(sigma grad). The ghosts of `sigma` must be filled."""
        clear(out)
        for axis, edges in enumerate(out):
            upper = self._grid.corners[:, axis] / self._grid.spacing[axis] ** 2
            whole = upper * 2 / len(self._offsets)
            self._scatter(edges, sigma, whole, upper * self._edge_weights[axis], 2)

    def lump(self, out: Array, values: Array) -> None:
        """Lump each cell's volume x value equally on its corners."""
        weights = np.full(len(self._offsets), 1 / len(self._offsets))
        clear(out)
        self._scatter(out, values, weights, weights, 0)
        self.lattice.collect(out)

    def wall_push(self, pressure: Array) -> Array:
        """The force of the pressure on each of the grid's walls, per volume of a cell."""
        return np.einsum("amc,mc->ma", self._wall_weights, pressure[self._wall_nodes])
