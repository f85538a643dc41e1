"""The length of a step from an estimate of its error.

The second-order rule and backward Euler are an embedded pair. Their difference, of order dt^2, is
held to a tolerance and the better of the two is kept (local extrapolation), so the error of a whole
run is proportional to the tolerance.
"""

from math import inf, sqrt

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.vectors import add, assign, clear, dot, multiply

SAFETY = 0.8
REJECTION = 3.0
"""A step whose error is over this many tolerances is taken again."""
SLOW = 0.02
"""Errors are relative to the flow's greatest speed, or to this fraction of its typical one."""


class ErrorControl:
    """`longest` is the step that the last estimate allows next."""

    def __init__(self, grid: CutGrid, tolerance: float, speed: float, longest: float) -> None:
        self._grid, self._tolerance, self._least_speed = grid, tolerance, SLOW * speed
        self.longest = longest

    def accepts(self, dt: float, errors: list[Array], speed: float) -> bool:
        """Judge a step by these fields of error in its velocity, which are overwritten."""
        error = max(map(self._amplitude, errors), default=0.0) / max(speed, self._least_speed)
        factor = sqrt(SAFETY * self._tolerance / error) if error else inf
        if error > REJECTION * self._tolerance:
            self.longest = max(factor, 0.2) * dt
            return False
        self.longest = sqrt(factor) * dt  # halfway, since each change of step stirs the pressure
        return True

    def _amplitude(self, error: Array) -> float:
        """The root mean square of a field, weighted by the square itself.

        Quiet fluid does not dilute it as it does a mean, nor does one cell rule it as a maximum.
        """
        grid = self._grid
        square, weighted = grid.work[:2]
        multiply(error, error, grid.fluid)
        multiply(error, error, grid.volume)  # a sliver's value moves next to no fluid
        grid.cells.rescale(error, -grid.dimension)
        multiply(error, error, error)
        clear(square)
        for component in error:
            add(square, component)
        assign(weighted, square)
        grid.cells.rescale(weighted, grid.dimension)
        total = grid.cells.total(dot(weighted, grid.fluid))
        return sqrt(grid.cells.total(dot(weighted, square)) / total) if total else 0.0
