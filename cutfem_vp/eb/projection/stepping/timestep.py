"""The time step constraint."""

from math import inf, sqrt

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.simd.kernels import threaded_kernel
from cutfem_vp.eb.vectors import at

MAX_GROWTH = 1.3
LEAST_STEPS = 100
"""A flow that is slow or at rest sets no convective limit, yet its history must be resolved."""


@threaded_kernel
def _add_speed(out: Array, keep: float, values: Array, scale: float, fluid: Array) -> None:
    for i in prange(out.size):
        out[i] = keep * out[i] + scale * abs(at(values, i)) * fluid[i]


def crossing_rates(operators: Operators, velocity: Array) -> Array:
    """|u| / dx + |v| / dy + |w| / dz in each fluid cell, as a scratch field."""
    grid = operators.grid
    for axis, values in enumerate(velocity):
        _add_speed(grid.work[0], float(axis > 0), values, 1 / grid.spacing[axis], grid.fluid)
    # A cell that is mostly solid holds an extrapolation, not a speed at which anything moves.
    grid.work[0, grid.walls.cells] *= np.minimum(2 * grid.volume[grid.walls.cells], 1.0)
    return grid.work[0]


def convective_coefficient(operators: Operators, velocity: Array) -> float:
    """C_C, with the speeds of walls and faces."""
    fastest = max(crossing_rates(operators, velocity).max(), operators.boundary_crossing_rate())
    return operators.grid.cells.greatest(float(fastest))


class StepRule:
    """dt = C_CFL / ((C_C + C_V + sqrt((C_C + C_V)^2 + 4 C_F^2)) / 2)."""

    def __init__(self, operators: Operators, cfl: float, times: list[float]) -> None:
        """At the `times`, the faces show how fast they can move."""
        self._operators, self._cfl = operators, cfl
        grid, case = operators.grid, operators.grid.case
        assert case.time is not None
        self._longest = case.time.end / LEAST_STEPS

        # The paper's grids have three axes, even for plane flows.
        curvature = np.sum(grid.spacing**-2) * 3 / grid.dimension
        bingham = case.fluid.yield_limit / case.scales.stress
        self._viscous = 2 * case.scales.viscosity * (bingham + 1) * curvature

        # An inflow that starts from rest must not outrun the step that was chosen before it.
        peak = 0.0
        for time in times:
            operators.boundaries.move_to(time)
            peak = max(peak, operators.boundary_crossing_rate())
        self._least_convective = grid.cells.greatest(peak) / 4

    def __call__(
        self, convective: float, least_density: float, last: float, *, viscous: bool
    ) -> float:
        grid = self._operators.grid
        explicit = max(convective, self._least_convective)
        explicit += viscous * self._viscous / least_density
        acceleration = self._operators.forcing.peak_acceleration(least_density)
        forcing = sqrt(grid.cells.greatest(float(np.sum(acceleration / grid.spacing))))
        rate = (explicit + sqrt(explicit**2 + 4 * forcing**2)) / 2
        return min(self._cfl / rate if rate else inf, self._longest, MAX_GROWTH * last or inf)


def land_on(remaining: float, dt: float) -> float:
    """Shorten a step so as to reach a time exactly, without leaving a tiny last step."""
    if remaining <= dt * (1 + 1e-6):
        return remaining
    return remaining / 2 if remaining < 2 * dt * (1 - 1e-6) else dt
