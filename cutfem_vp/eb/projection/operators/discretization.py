"""The discrete operators on one grid, which a time step and a march to steady state both use."""

from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.boundaries import BoxBoundaries
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.operators.convection import Convection
from cutfem_vp.eb.projection.operators.diffusion import Diffusion
from cutfem_vp.eb.projection.operators.forcing import Forcing
from cutfem_vp.eb.projection.operators.nodal import Nodal
from cutfem_vp.eb.projection.operators.projection import NodalProjection
from cutfem_vp.eb.projection.operators.stress import Stress, Viscosity
from cutfem_vp.eb.projection.operators.wall_layer import WallLayer
from cutfem_vp.eb.vectors import add, clear, invert, multiply
from cutfem_vp.parallel import together


class Operators:
    def __init__(self, grid: CutGrid, tolerance: float) -> None:
        self.grid, case = grid, grid.case
        self.density_varies = case.initial.density is not None or any(
            face.condition.density is not None for face in case.faces
        )
        with together(grid.comm):
            self.boundaries = BoxBoundaries(grid)
            self.forcing = Forcing(grid)
        self.nodal = Nodal(grid, self.boundaries)
        self.stress = Stress(grid, self.boundaries)
        self.wall_layer = WallLayer(grid, self.boundaries, self.stress.wall_gradient)
        self.projection = NodalProjection(grid, self.nodal, self.wall_layer, tolerance)
        self.convection = None
        if case.fluid.density > 0:
            self.convection = Convection(grid, self.boundaries, tolerance)
        stretched = case.time is None and not self.stress.is_uniform
        self.diffusion = Diffusion(grid, self.boundaries, self.stress, stretched=stretched)
        self.scratch = grid.cells.zeros(grid.dimension)
        """A vector field that any stage of a step may overwrite."""
        self._cell_viscosity = grid.cells.zeros()

    @cached_property
    def _per_opening(self) -> Array:
        grid = self.grid
        openings = grid.cells.zeros()
        self._sum_faces(openings, grid.conductances())
        invert(openings, openings)
        return openings

    def _sum_faces(self, out: Array, on_faces: Array) -> None:
        clear(out)
        for values, stride in zip(on_faces, self.grid.strides, strict=True):
            add(out, values)
            add(out[:-stride], values[stride:])

    def cell_viscosity(self, viscosity: Viscosity) -> Array:
        """The mean viscosity over each cell's open faces; zero in covered cells."""
        self._sum_faces(self._cell_viscosity, viscosity.conductance)
        multiply(self._cell_viscosity, self._cell_viscosity, self._per_opening)
        self.boundaries.reflect(self._cell_viscosity)
        return self._cell_viscosity

    def cell_fluidity(self, viscosity: Viscosity) -> Array:
        """A scratch field of the mean of one over the viscosity on each cell's open faces."""
        grid, on_faces, fluidity = self.grid, self.scratch, self.grid.work[1]
        for axis, values in enumerate(on_faces):
            invert(values, viscosity.conductance[axis])
            for _ in range(2):  # once for the viscosity, and once for the face's weight
                multiply(values, values, grid.aperture[axis], grid.spacing[axis] ** -2)
        grid.cells.rescale(on_faces, 2 * (grid.dimension - 2))
        self._sum_faces(fluidity, on_faces)
        multiply(fluidity, fluidity, self._per_opening)
        self.boundaries.reflect(fluidity)
        return fluidity

    def add_pressure_and_body_forces(self, out: Array, density: Array) -> None:
        add(out, self.projection.pressure_gradient, -1.0)
        self.forcing.add_to(out, density)

    def add_viscous_force(self, out: Array, velocity: Array, viscosity: Viscosity) -> None:
        """Volume fraction x div(stress). The ghosts of the velocity must be filled."""
        product = self.grid.work[0]
        self.diffusion.use(viscosity)
        laplacian = self.diffusion.laplacian(self.projection.poisson.no_mass)
        for component, values in enumerate(velocity):
            self.diffusion.apply(product, values, component, laplacian)
            add(out[component], product, -1.0)
        if not self.stress.is_uniform:
            add(out, viscosity.explicit)
        multiply(out, out, self.grid.fluid)

    @property
    def cycles(self) -> dict[str, int]:
        """How many multigrid cycles each kind of solve has used."""
        return {
            "mac_cycles": self.convection.poisson.cycle.cycles if self.convection else 0,
            "viscous_cycles": self.diffusion.cycles,
            "nodal_cycles": self.projection.poisson.cycle.cycles,
        }

    def prescribed_inflow(self) -> Array:
        """Fields of the flow into each cell through walls and Dirichlet faces, and of its size."""
        grid, walls = self.grid, self.grid.walls
        net, gross = both = grid.cells.zeros(2)
        net[walls.cells] = np.sum(walls.vector * walls.velocity, axis=1)
        gross[walls.cells] = walls.area * np.linalg.norm(walls.velocity, axis=1)
        for side in self.boundaries.sides:
            axis = side.face.axis
            inflow = -side.face.outward * side.areas * side.velocity[axis]
            net[side.cells] += inflow
            gross[side.cells] += np.abs(inflow)
        return both

    def boundary_crossing_rate(self) -> float:
        """The largest sum of |u| / dx over the axes, on this rank's walls and faces."""
        velocities = [self.grid.walls.velocity, *(s.velocity.T for s in self.boundaries.sides)]
        return max(np.max(np.abs(each) @ (1 / self.grid.spacing), initial=0) for each in velocities)
