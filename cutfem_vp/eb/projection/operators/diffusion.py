"""The implicit viscous operator, mass - div(eta grad), for each velocity component."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array, vstack

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid import stencils
from cutfem_vp.eb.projection.grid.boundaries import BoxBoundaries
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.linear.krylov import bicgstab, norm
from cutfem_vp.eb.projection.linear.laplacian import Laplacian
from cutfem_vp.eb.projection.linear.preconditioner import Multigrid, WallRows
from cutfem_vp.eb.projection.operators.stress import Stress, Viscosity
from cutfem_vp.eb.vectors import add

REDUCTION, ENOUGH = 1e-3, 1e-8
"""Whatever the tolerance, a residual falls by the first, or to the second of the source."""


class Diffusion:
    """The lattice Laplacian, with two corrections in cut cells.

    The flux through a cut face is moved to its centroid, and the flux through the wall is added.
    The multigrid leaves out the first, and takes the second from the cut cell's own value.
    With `stretched`, it counts the normal stress in full, as twice the viscosity.
    """

    def __init__(
        self, grid: CutGrid, boundaries: BoxBoundaries, stress: Stress, *, stretched: bool = False
    ) -> None:
        self._grid, self._boundaries = grid, boundaries
        self._wall_gradient = stress.wall_gradient
        self._wall_pull = np.maximum(self._wall_gradient.flux.sum(axis=1), 0.0)
        self.mass = grid.cells.zeros()
        self._link_cut_cells()
        # Components that meet the same conditions share a multigrid.
        self._kinds = [
            (
                component if stretched else None,
                *(face.held[component] for face in grid.region.faces),
            )
            for component in range(grid.dimension)
        ]
        self._multigrids = {kind: Multigrid(grid.cells, grid.fluid) for kind in self._kinds}

    def _link_cut_cells(self) -> None:
        """Each link corrects one flux: it has a gradient, and the cells that it flows between."""
        grid, walls = self._grid, self._grid.walls
        gradients, cells, signs, faces_of_links = [], [], [], []
        for axis, stride in enumerate(grid.strides):
            faces = stencils.open_faces_of_cut_cells(grid, axis)
            faces = faces[grid.aperture[axis, faces] < 1]
            columns, weights = stencils.centroid_weights(grid, axis, faces)
            weights[:, 0] -= 1
            gradients.append(stencils.normal_derivative(grid, axis, columns, weights))
            cells.append(np.column_stack([faces, faces - stride]))
            signs.append(np.tile(grid.spacing[axis] * np.array([1, -1]), (len(faces), 1)))
            faces_of_links.append(axis * grid.cells.size + faces)
        gradients.append(self._wall_gradient.flux)
        cells.append(np.column_stack([walls.cells, walls.cells]))
        signs.append(np.column_stack([walls.area, 0 * walls.area]))
        self._link_faces = np.concatenate(faces_of_links)
        self._link_gradients: csr_array = vstack(gradients, format="csr")
        ends = stencils.stencil_matrix(np.vstack(cells), np.vstack(signs), grid.cells.size)
        self._link_divergence = ends[:, walls.cells].T.tocsr()
        self._link_pivots = self._link_divergence * self._link_gradients[:, walls.cells].T

    def use(self, viscosity: Viscosity) -> None:
        self._viscosity = viscosity
        on_faces = viscosity.conductance.ravel()[self._link_faces]
        self._link_weights = np.concatenate([on_faces, viscosity.on_walls])
        self._wall_friction = viscosity.on_walls * self._grid.walls.area

    def prepare_multigrids(self, *, alone: bool = False) -> None:
        """Give the multigrids the present `mass` and viscosity.

        Cycles that run `alone`, outside a Krylov method, must not overshoot in cut cells.
        """
        cells, conductance = self._grid.walls.cells, self._viscosity.conductance
        pivots = self.mass[cells]
        for edges, stride in zip(conductance, self._grid.strides, strict=True):
            pivots += edges[cells] + edges[cells + stride]
        true_pivots = np.maximum(pivots + self._link_pivots @ self._link_weights, pivots / 4)
        leak = self._wall_friction * self._wall_pull
        gain = np.ones_like(leak) if alone else (pivots + leak) / true_pivots
        walls = WallRows(cells, leak, gain.astype(np.float32))
        for kind, multigrid in self._multigrids.items():
            component = self._kinds.index(kind)
            multigrid.prepare(
                self._viscosity.conductance,
                self.mass,
                walls=walls,
                ends={
                    (s.face.axis, s.face.side): s.stiffness(component)
                    for s in self._boundaries.sides
                },
                stretch=kind[0],
            )

    @property
    def cycles(self) -> int:
        return sum(multigrid.cycles for multigrid in self._multigrids.values())

    def multigrid(self, component: int) -> Multigrid:
        return self._multigrids[self._kinds[component]]

    def laplacian(self, mass: Array) -> Laplacian:
        """The part that is on the lattice, for as long as the viscosity and this mass stay."""
        return Laplacian(self._grid.cells, self._viscosity.conductance, mass).refresh()

    def _product(self, out: Array, values: Array, laplacian: Laplacian) -> None:
        grid = self._grid
        laplacian.apply(out, values, grid.fluid)
        if len(grid.walls.cells):
            fluxes = self._link_weights * (self._link_gradients @ values)
            out[grid.walls.cells] += self._link_divergence @ fluxes

    def _apply_to_correction(
        self, laplacian: Laplacian, component: int, out: Array, values: Array
    ) -> None:
        self._boundaries.fill_component(values, component, at_rest=True)
        self._product(out, values, laplacian)

    def apply(self, out: Array, values: Array, component: int, laplacian: Laplacian) -> None:
        """Apply the operator, with the walls' motion, to a component whose ghosts are filled."""
        self._product(out, values, laplacian)
        of_wall = self._wall_gradient.flux_of_wall[:, component]
        out[self._grid.walls.cells] -= self._wall_friction * of_wall

    def solve(self, velocity: Array, sources: Array, tolerance: float) -> None:
        """Improve the guess `velocity`. The residuals overwrite `sources`."""
        cells, work = self._grid.cells, self._grid.work
        size, laplacian = norm(cells, sources), self.laplacian(self.mass)
        self._boundaries.fill(velocity)
        for component, values in enumerate(velocity):
            self.apply(work[0], values, component, laplacian)
            add(sources[component], work[0], -1.0)
        change = norm(cells, sources)
        size = max(size, change)
        # In a short step the old momentum is most of the source, and would hide the step's forces.
        target = min(tolerance * size, max(REDUCTION * change, ENOUGH * size))
        for component, values in enumerate(velocity):
            operator = partial(self._apply_to_correction, laplacian, component)
            bicgstab(
                cells, operator, self.multigrid(component), values, sources[component], target, work
            )
