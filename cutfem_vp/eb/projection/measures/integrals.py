"""Integrals over the fluid: kinetic energy, dissipation, and what the strain rate shows."""

from collections.abc import Callable
from functools import cached_property
from math import exp, inf, log

import numpy as np
import scipy

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.simd.kernels import fill_viscosity
from cutfem_vp.eb.vectors import add, clear, dot, multiply
from cutfem_vp.results.measures.yielding import choose_delta

type Integrand = Callable[[Array], object]
"""Replaces strain rates by a function of them, in place."""


class Integrals:
    """Collective measures of the whole box, mirror images included. Ghosts must be filled."""

    def __init__(self, operators: Operators) -> None:
        self._grid = grid = operators.grid
        self._stress = operators.stress
        self._law = grid.case.resolved_fluid.law(0.0)
        self._volume = grid.volume * grid.fluid
        self._cell = float(grid.spacing.prod()) * 2 ** len(grid.region.mirrors)
        self._whole = self._integrate(grid.fluid)
        cut = grid.walls.cells
        sides = zip(grid.aperture, grid.strides, strict=True)
        self._walled = 2 * grid.dimension - sum(each[cut] + each[cut + s] for each, s in sides)

    def _integrate(self, values: Array) -> float:
        return self._cell * self._grid.cells.total(dot(values, self._volume))

    def _in_cells(self, velocity: Array, integrand: Integrand) -> Array:
        """A scratch field of the mean over each cell's faces, with its wall for what is solid."""
        grid = self._grid
        rate, mean = grid.work[:2]
        clear(mean)
        for axis, stride in enumerate(grid.strides):
            self._stress.face_rates(rate, velocity, axis)
            integrand(rate)
            multiply(rate, rate, grid.aperture[axis], 1 / (2 * grid.dimension))
            add(mean, rate)
            add(mean[:-stride], rate[stride:])
        integrand(on_walls := self._stress.wall_rates(velocity))
        mean[grid.walls.cells] += self._walled * on_walls / (2 * grid.dimension)
        return mean

    def kinetic_energy(self, state: State) -> float:
        total, momentum = 0.0, self._grid.work[0]
        for values in state.velocity:
            multiply(momentum, values, state.density)
            multiply(momentum, momentum, values)
            total += self._integrate(momentum) / 2
        return total

    def _dissipate(self, rate: Array) -> None:
        viscosity = self._grid.work[2, : len(rate)]
        fill_viscosity(self._law, rate, viscosity)
        multiply(rate, rate, rate)
        multiply(rate, rate, viscosity)

    def dissipation(self, velocity: Array) -> float:
        return self._integrate(self._in_cells(velocity, self._dissipate))

    @cached_property
    def _yield_rate(self) -> float:
        """The strain rate at which the fluid counts as yielded, as in `Result.yielded_region`."""
        case = self._grid.case
        stress = (1 + choose_delta(case)) * case.fluid.yield_limit

        def excess(logarithm: float) -> float:
            return float(self._law(exp(logarithm))[0]) * exp(logarithm) - stress

        middle = log(case.scales.rate)
        if not excess(middle + 100) > 0:
            return inf
        return (
            exp(scipy.optimize.brentq(excess, middle - 100, middle + 100))
            if excess(middle - 100) < 0
            else 0.0
        )

    def yielded(self, velocity: Array) -> Array:
        """A scratch field of the fraction of each cell that has yielded."""
        return self._in_cells(velocity, lambda rate: np.greater(rate, self._yield_rate, out=rate))

    def yielded_fraction(self, velocity: Array) -> float:
        if not self._grid.case.fluid.yield_limit:
            return 1.0
        return self._integrate(self.yielded(velocity)) / self._whole

    def layer_thickness(self, velocity: Array) -> float:
        """The distance, in cells, over which the strain rate typically changes by its own size.

        It is the integral of the rate over that of its gradient. Creep and rounding are left out.
        """
        grid = self._grid
        least = max(self._yield_rate, grid.case.scales.small_rate)
        rate = self._in_cells(velocity, lambda rate: np.maximum(rate - least, 0.0, out=rate))
        grid.cells.exchange(rate)
        grid.cells.interpolate_bounded(rate)
        squares, inside = grid.cells.zeros(), grid.inside()
        for aperture, stride in zip(grid.aperture, grid.strides, strict=True):
            rise = (rate[stride:] - rate[:-stride]) * inside[stride:] * inside[:-stride]
            for each in squares[stride:], squares[:-stride]:
                each += aperture[stride:] * rise**2 / 2
        total, variation = self._integrate(rate), self._integrate(np.sqrt(squares))
        return total / variation if variation else inf

    def dissipation_in_gaps(self, velocity: Array) -> tuple[float, Array]:
        """The fraction dissipated in cut cells with no room for a stencil, and where it peaks."""
        grid = self._grid
        density = self._in_cells(velocity, self._dissipate)
        total = self._integrate(density)
        density[grid.whole] = density[grid.walls.cells[self._stress.wall_gradient.has_stencil]] = 0
        multiply(density, density, grid.fluid)
        return self._integrate(density) / (total or 1.0), grid.place_of_peak(density)
