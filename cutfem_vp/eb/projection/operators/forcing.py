"""The body force, with the weight of the fluid at its local density."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.grid.means import Means, narrow_formulas
from cutfem_vp.eb.vectors import add
from cutfem_vp.formula import depends_on_time, evaluate


class Forcing:
    def __init__(self, grid: CutGrid) -> None:
        self._grid, fluid = grid, grid.case.fluid
        self._formula = fluid.body_force
        self._gravity = np.array(fluid.gravity or np.zeros(grid.dimension))
        self._peaks, self.found = np.zeros((2, grid.dimension))
        """The uniform force that drives given flow rates."""
        self._changes = self._formula is not None and depends_on_time(self._formula)
        if self._formula is not None:
            self._force = grid.cells.zeros(grid.dimension)
            narrow = narrow_formulas(grid.case, self._formula)
            places = (
                (cells, grid.fluid_centroids(cells), Means(grid, narrow, cells) if narrow else None)
                for cells in grid.fluid_chunks()
            )
            self._places = list(places) if self._changes else places
            self._evaluate(0.0)

    def _evaluate(self, time: float) -> None:
        assert self._formula is not None
        for cells, points, means in self._places:
            values = evaluate(self._formula, points, time)
            self._force[:, cells] = (means.improve(values, time) if means else values).T
        self._peaks = np.maximum(self._force.max(axis=1), -self._force.min(axis=1))

    def move_to(self, time: float) -> None:
        if self._changes:
            self._evaluate(time)

    def add_to(self, out: Array, density: Array) -> None:
        if self._formula is not None:
            add(out, self._force)
        for axis in np.flatnonzero(self._gravity):
            add(out[axis], density, self._gravity[axis])
        for axis in np.flatnonzero(self.found):
            out[axis] += self.found[axis]

    def on_cells(self, cells: Array, density: Array) -> Array:
        weight = self._gravity[:, None] * density[cells] + self.found[:, None]
        return weight if self._formula is None else weight + self._force[:, cells]

    @property
    def peak_force(self) -> float:
        """The greatest component of the given force on this rank, leaving out the weight."""
        return float(self._peaks.max())

    def peak_acceleration(self, least_density: float) -> Array:
        """A bound, along each axis, on this rank's force per mass."""
        return self._peaks / least_density + np.abs(self._gravity)
