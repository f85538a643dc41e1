"""A snapshot of the grid's fields, as something to sample."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid import stencils
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.grid.interpolation import shape_factors
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.sampling import find_cells, sample_on_owners
from cutfem_vp.results.flow import Cells, MirroredFlow, Sample


def _sample_in_cells(
    grid: CutGrid, points: Array, sample: Callable[[Array, Array], Sample]
) -> Sample:
    """Collective. `sample` is given points, and this rank's cells that are nearest them."""
    owners, cells = grid.cells.find(find_cells(grid.edges, points))
    rows = np.column_stack([points, cells])
    return sample_on_owners(
        grid.comm, owners, rows, lambda mine: sample(mine[:, :-1], mine[:, -1].astype(int))
    )


class GridFlow:
    """Multilinear interpolation between cell centres, corrected by the cells' gradients."""

    def __init__(self, grid: CutGrid, state: State) -> None:
        self._grid = grid
        self.lines = tuple(
            line[:: 2 ** (grid.bricks.depth if grid.bricks else 0)] for line in grid.edges
        )
        self._velocity, self._pressure = state.velocity.copy(), state.pressure.copy()

    @cached_property
    def cells(self) -> Cells | None:
        if (bricks := self._grid.bricks) is None:
            return None
        return Cells(self.lines, tuple(map(bricks.covered, range(bricks.tree.depth))))

    @cached_property
    def _gradient(self) -> Array:
        grid = self._grid
        gradient = grid.cells.zeros(grid.dimension, grid.dimension)
        cut = grid.walls.cells
        for axis, stride in enumerate(grid.strides):
            rise = self._velocity[:, 2 * stride :] - self._velocity[:, : -2 * stride]
            gradient[:, axis, stride:-stride] = rise / (2 * grid.spacing[axis])
            gradient[:, axis, cut] = (
                stencils.cell_derivative(grid, axis, cut) @ self._velocity.T
            ).T
        grid.cells.rescale(gradient, -1)
        grid.cells.fill(gradient, 2)
        leaves = grid.cells.leaves()
        for axis, side in grid.cells.ends:  # other levels fill no ghosts beyond the box
            layer, inward = grid.cells.end(axis, side), (1 - 2 * side) * grid.strides[axis]
            layer = layer[~leaves[layer]]
            gradient[..., layer - inward] = 2 * gradient[..., layer] - gradient[..., layer + inward]
        return gradient

    @cached_property
    def _usable_cells(self) -> Array:
        return self._grid.whole | ((self._grid.volume > 0) & self._grid.inside())

    @cached_property
    def _wet_nodes(self) -> Array:
        wet = self._grid.volume > 0
        for stride in self._grid.strides:
            wet[stride:] |= wet[:-stride].copy()
        return wet

    def sample(self, points: Array) -> Sample:
        _ = self._gradient  # collective, so not left to the ranks that are given points
        return _sample_in_cells(self._grid, points, self._sample_here)

    def _corners(self, lowest: Array, fractions: Array, usable: Array) -> tuple[Array, Array]:
        """The entries around each point and their weights, which are NaN if none is usable."""
        grid = self._grid
        entries = lowest[:, None] + grid.corners @ grid.strides
        weights = (shape_factors(grid.corners, fractions).prod(axis=2) + 1e-30) * usable[entries]
        total = weights.sum(axis=1, keepdims=True)
        return entries, weights / np.where(total > 0, total, np.nan)

    def _sample_here(self, points: Array, cell: Array) -> Sample:
        grid = self._grid
        widths = grid.spacing * grid.cells.scales(cell)[:, None]
        within = (points - grid.region.lower) / widths - grid.cells.indices(cell)
        wet = np.all(np.abs(within - 0.5) <= 0.5 + 1e-6, axis=1)
        wet[wet] = grid.case.distance(points[wet]) > -1e-9 * grid.spacing.min()
        within = np.where(wet[:, None], np.clip(within, 0, 1), np.nan)

        nodes, shapes = self._corners(cell, within, self._wet_nodes)
        fractions = within + np.where(within < 0.5, 0.5, -0.5)
        lowest = cell - (within < 0.5) @ np.array(grid.strides)
        cells, weights = self._corners(lowest, fractions, self._usable_cells)
        gradients = self._gradient[:, :, cells]
        arms = (fractions[:, None] - grid.corners) * widths[:, None]
        # Half of Taylor's term interpolates quadratics exactly. Extrapolation needs all of it.
        reach = np.where(self._usable_cells[cells].all(axis=1), 0.5, 1.0)[:, None]
        values = self._velocity[:, cells] + reach * np.einsum("ijpc,pcj->ipc", gradients, arms)
        return Sample(
            np.einsum("ipc,pc->pi", values, weights),
            np.einsum("ijpc,pc->pij", gradients, weights),
            np.sum(self._pressure[nodes] * shapes, axis=1),
        )


class DensityFlow(MirroredFlow):
    """A flow whose density varies."""

    def __init__(self, grid: CutGrid, state: State) -> None:
        super().__init__(GridFlow(grid, state), grid.region.mirrors)
        self._grid, self._density = grid, state.density.copy()

    def density(self, points: Array) -> Array:
        """Collective. The value in the cell that holds each point; NaN outside the fluid."""
        grid = self._grid

        def here(mine: Array, cells: Array) -> Sample:
            wet = (grid.volume[cells] > 0) & (grid.case.distance(mine) >= 0)
            return Sample(mine, mine, np.where(wet, self._density[cells], np.nan))

        for mirror in self.mirrors:
            beyond = points[:, [mirror.axis]] < mirror.position
            points = np.where(beyond, mirror.reflect(points), points)
        return _sample_in_cells(grid, points, here).pressure
