"""The length of a step from an estimate of its error.

The second-order rule and backward Euler are an embedded pair. Their difference, of order dt^2, is
held to a tolerance and the better of the two is kept (local extrapolation), so the error of a whole
run is proportional to the tolerance.
"""

from math import inf, sqrt

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.vectors import add, assign, clear, dot, multiply
from cutfem_vp.formula import depends_on_time, evaluate

SAFETY = 0.8
REJECTION = 3.0
"""A step whose error is over this many tolerances is taken again."""
SLOW = 0.02
"""Errors are relative to the flow's greatest speed, or to this fraction of its typical one."""
SHORTEST = 1e-5
"""A jump in a formula is passed with a step of this fraction of the run."""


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


class Signals:
    """The case's formulas that vary in time, watched at a few points so that steps resolve them."""

    def __init__(self, case: Case, tolerance: float) -> None:
        assert case.time is not None
        self._shortest = SHORTEST * case.time.end
        places = [(case.fluid.body_force, case.wet_points)] + [
            (field, case.wet_samples(face))
            for face in case.faces
            for field in (face.condition.value, face.condition.density)
        ]
        times = case.time.end * np.random.default_rng(0).random(64)
        self._watched = []
        for field, points in places:
            if field is not None and len(points) and depends_on_time(field):
                few = points[:: 1 + len(points) // 100]
                sizes = np.abs([evaluate(field, few, time) for time in times])
                peak = sizes.max(where=np.isfinite(sizes), initial=0.0)
                self._watched.append((field, few, tolerance * peak or inf))

    def limit(self, time: float, dt: float, *, is_first: bool) -> float:
        """The step, shortened until dt^2 / 2 x each second derivative is within the tolerance."""
        inner = 0.382  # no simple fraction, which a periodic signal could hide behind
        for field, points, allowed in self._watched:
            while dt > self._shortest:
                first, between, last = (
                    evaluate(field, points, time + s * dt) for s in (0, inner, 1)
                )
                bend = np.abs(first + inner * (last - first) - between).max() / (
                    inner * (1 - inner)
                )
                if not bend > allowed:
                    break
                dt *= max(0.5, 0.95 * sqrt(allowed / bend))
        return dt / 4 if is_first and self._watched else dt  # a first step is backward Euler
