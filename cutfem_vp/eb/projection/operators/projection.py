"""The approximate nodal projection, after Almgren, Bell and Szymczak.

The paper adds sigma G p back to the velocity, with sigma = dt / density, and solves
L p_new = D u. Here the same equation is solved for the change of pressure. Its source is the
"excess" D u + sigma (D G - L) p, whose second term damps the pressure's chequerboard modes.
"""

from math import prod, sqrt

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.linear.krylov import norm
from cutfem_vp.eb.projection.linear.poisson import Poisson
from cutfem_vp.eb.projection.operators.convection import ROUNDING
from cutfem_vp.eb.projection.operators.nodal import Nodal
from cutfem_vp.eb.projection.operators.wall_layer import WallLayer
from cutfem_vp.eb.vectors import add, assign, clear, invert, multiply


class NodalProjection:
    def __init__(
        self, grid: CutGrid, nodal: Nodal, wall_layer: WallLayer, tolerance: float
    ) -> None:
        self._wall_layer = wall_layer
        self._grid, self._nodal, self._tolerance = grid, nodal, tolerance
        cells = grid.cells
        self.pressure_gradient = cells.zeros(grid.dimension)
        self.excess, self.potential, self.sigma, self.compliance = cells.zeros(4)
        self.mobility = np.ones(cells.size)
        """One over the density."""
        self._damping_edges = cells.zeros(grid.dimension)
        edges, volume = cells.zeros(grid.dimension), cells.zeros()
        nodal.edge_weights(edges, self.mobility)
        nodal.lump(volume, self.mobility)
        # Open faces are a whole cell from the nodes, but under half a cell from coarse ones.
        self.poisson = Poisson(nodal.lattice, edges, volume, grid.work, ends=2.0)
        self._typical = grid.case.scales.speed / grid.spacing.min() * sqrt(prod(grid.counts))
        self._reference = 0.0

    def use_density(self, density: Array) -> None:
        """Weight L by one over a density whose ghosts are filled."""
        invert(self.mobility, density)
        self._nodal.edge_weights(self.poisson.edges, self.mobility)
        self.poisson.refresh()

    def use_pressure(self, pressure: Array) -> None:
        self.poisson.null_space.remove_from(pressure)
        self._nodal.lattice.fill(pressure)
        self._nodal.gradient(self.pressure_gradient, pressure)

    def use_step(self, dt: float) -> None:
        """Damp the chequerboard modes as the paper does, with sigma = dt / density."""
        assign(self.sigma, self.mobility, dt)
        self._nodal.edge_weights(self._damping_edges, self.sigma)

    def use_long_step(
        self, inertia: float, density: Array, viscosity: Array, least_fluidity: Array | None = None
    ) -> None:
        """For a step of 1 / inertia, damp only as much as one within the viscous limit would.

        The viscous pressure takes no more viscosity than one over `least_fluidity`.
        """
        stiffness = 4 * np.sum(self._grid.spacing**-2)
        assign(self.sigma, viscosity, stiffness)
        self._grid.cells.rescale(self.sigma, -2)
        add(self.sigma, density, inertia)
        invert(self.sigma, self.sigma)
        self._nodal.edge_weights(self._damping_edges, self.sigma)
        invert(self.excess, viscosity)
        if least_fluidity is not None:
            np.maximum(self.excess, least_fluidity, out=self.excess)
        self._nodal.lump(self.compliance, self.excess)

    def measure_excess(self, velocity: Array, pressure: Array, scratch: Array) -> None:
        multiply(scratch, self.pressure_gradient, self.sigma)
        add(scratch, velocity)
        self._wall_layer.add_to(scratch, velocity)
        self._nodal.divergence(self.excess, scratch)
        of_pressure = self._grid.work[0]
        self.poisson.apply(of_pressure, pressure, self._damping_edges)
        self._reference = norm(self._nodal.lattice, of_pressure)
        add(self.excess, of_pressure)
        self.poisson.null_space.make_compatible(self.excess)

    def viscous_pressure(self, out: Array) -> None:
        """Viscosity x excess: what undoes the excess where viscosity, not inertia, resists."""
        invert(out, self.compliance)
        multiply(out, out, self.excess)

    def solve_for_potential(self) -> None:
        """Find the potential whose mobility x gradient has the excess, which is overwritten."""
        size = max(self._reference, norm(self._nodal.lattice, self.excess))
        assign(self.excess, self.excess, -1.0)
        clear(self.potential)
        target = max(self._tolerance * size, ROUNDING * self._typical)
        self.poisson.solve(self.potential, self.excess, target)

    def remove_potential(self, velocity: Array, scratch: Array) -> None:
        self._nodal.gradient(scratch, self.potential)
        multiply(scratch, scratch, self.mobility)
        add(velocity, scratch, -1.0)

    def __call__(
        self, dt: float, velocity: Array, pressure: Array, scratch: Array, *, rotational: float
    ) -> None:
        """Project the velocity and update the pressure.

        The rotational form (Timmermans, Minev and van de Vosse) adds this fraction of the viscous
        pressure, which keeps the pressure accurate in steps beyond the viscous limit.
        """
        self.measure_excess(velocity, pressure, scratch)
        if rotational:
            self.viscous_pressure(scratch[0])
            add(pressure, scratch[0], -rotational)
        self.solve_for_potential()
        self.remove_potential(velocity, scratch)
        add(pressure, self.potential, 1 / dt)
        self.use_pressure(pressure)

    def make_solenoidal(self, velocity: Array, scratch: Array) -> None:
        assign(scratch, velocity)
        self._wall_layer.add_to(scratch, velocity)
        self._nodal.divergence(self.excess, scratch)
        self._reference = 0.0
        self.solve_for_potential()
        self.remove_potential(velocity, scratch)

    def balance(self, pressure: Array, force: Array) -> None:
        """Add the pressure that takes up as much of a force as any can. The force is lost."""
        self.use_pressure(pressure)
        multiply(force, force, self.mobility)
        self._nodal.divergence(self.excess, force, moving=False)
        self.poisson.apply(self._grid.work[0], pressure)
        add(self.excess, self._grid.work[0])
        size = norm(self._nodal.lattice, self.excess)
        assign(self.excess, self.excess, -1.0)
        clear(self.potential)
        scale = norm(self._grid.cells, force) / self._grid.spacing.min()
        self.poisson.solve(
            self.potential, self.excess, max(self._tolerance * size, ROUNDING * scale)
        )
        add(pressure, self.potential)
        self.use_pressure(pressure)
