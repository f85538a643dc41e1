"""The Dirichlet gradient of the velocity on embedded walls, after Johansen and Colella.

The normal is followed to the next two planes of cell centres, the velocity is interpolated
(bi)quadratically in each, and a parabola is laid through these values and the wall's.
"""

from itertools import product

import numpy as np
from scipy.sparse import csr_array, diags_array

from cutfem_vp.arrays import Array, cross, norm
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.grid.stencils import stencil_matrix

PENALTY = 4.0
"""The penalty on the misfit, per cell width. Forces change little between 2 and 6."""


class _Rays:
    """Rays along the normal from a point on each wall, given in cells from its cell's centre."""

    def __init__(self, grid: CutGrid, feet: Array) -> None:
        walls, self._size = grid.walls, grid.cells.size
        rows = np.arange(len(walls.cells))
        usable = (grid.volume > 0) & grid.inside(through_mirrors=True)
        self.found = norm(walls.vector) > 0.99 * walls.area
        """Whether the wall has one normal, and the stencil only fluid cells."""
        ray = np.where(self.found[:, None], walls.normal / grid.spacing, 1.0)
        # Rounding must not choose between equal components, or mirror images would differ.
        main = np.argmax(np.abs(ray) * (1 - 1e-9 * np.arange(grid.dimension)), axis=1)
        step = np.sign(ray[rows, main]).astype(int)
        self.distances, self._planes = [], []
        for plane in 1, 2:
            distance = (plane * step - feet[rows, main]) / ray[rows, main]
            first = walls.cells + plane * step * np.array(grid.strides)[main]
            points = feet + distance[:, None] * ray
            cells, weights, complete = _interpolate_in_plane(grid, usable, first, main, points)
            self.found &= complete & (distance > 0)
            self.distances.append(distance)
            self._planes.append((cells, weights))

    def combine(self, *factors: Array) -> csr_array:
        """The values in the two planes times these factors; nothing where no stencil was found."""
        first, second = (
            stencil_matrix(cells, weights * np.where(self.found, factor, 0)[:, None], self._size)
            for (cells, weights), factor in zip(self._planes, factors, strict=True)
        )
        return first + second


def _interpolate_in_plane(
    grid: CutGrid, usable: Array, first: Array, main: Array, points: Array
) -> tuple[Array, Array, Array]:
    """The nearest usable 3 (x 3) cells around `first`, their weights, and whether there are any."""
    across = (main[:, None] + np.arange(1, grid.dimension)) % grid.dimension
    strides = np.array(grid.strides)[across]
    target = np.take_along_axis(points, across, axis=1)
    block = np.array(list(product((-1, 0, 1), repeat=grid.dimension - 1)))
    offsets = strides @ block.T
    candidates = first[:, None, None] + offsets[:, :, None] + offsets[:, None, :]
    distance = np.abs(target[:, None] - block) + 1e-9 * np.abs(block)
    fits = usable[candidates].all(axis=2) & (distance.max(axis=2) < 2.01)
    best = np.argmin(np.where(fits, norm(distance), np.inf), axis=1)

    x = (target - block[best])[:, None]
    lagrange = np.where(block == 0, 1 - x**2, x * (x + block) / 2)
    return candidates[np.arange(len(best)), best], lagrange.prod(axis=-1), fits.any(axis=1)


class WallGradient:
    """Both gradients are a matrix times the cells' values, less what the wall's motion gives.

    `normal` is the derivative along the normal at the wall's centroid. Where covered cells or the
    box leave no stencil, it is taken from the cut cell alone.

    `flux` is what the viscous flux uses. The stencil above leaves out the cut cell's own value,
    which a stress that saturates at the yield stress then fails to fix. So a penalty is added on
    that value's misfit to the parabola through the cell's centre. It is of third order.
    """

    def __init__(self, grid: CutGrid) -> None:
        walls = grid.walls
        own = stencil_matrix(walls.cells[:, None], np.ones((len(walls.cells), 1)), grid.cells.size)
        spins = np.array([body.spin for body in grid.case.bodies]).reshape(-1, 3)[walls.body]
        self.turning = cross(spins, walls.normal)
        """The normal derivative of the wall's own motion."""

        rays = _Rays(grid, walls.offset)
        d1, d2 = rays.distances
        self.has_stencil = rays.found
        alone = 1 / np.clip(walls.depth, 0.1 * grid.spacing.min(), 0.5 * grid.spacing.max())
        self.normal = rays.combine(d2 / (d1 * (d2 - d1)), -d1 / (d2 * (d2 - d1)))
        self.normal += diags_array(alone * ~rays.found) @ own
        self.normal_of_wall = self.normal.sum(axis=1)[:, None] * walls.velocity

        d0 = -np.sum(walls.offset * grid.spacing * walls.normal, axis=1)
        feet = -d0[:, None] * walls.normal / grid.spacing
        rays = _Rays(grid, feet)
        d1, d2 = (np.where(rays.found, d, plane) for plane, d in enumerate(rays.distances, 1))
        parabola = rays.combine(
            d0 * (d0 - d2) / (d1 * (d1 - d2)), d0 * (d0 - d1) / (d2 * (d2 - d1))
        )
        misfit = diags_array(rays.found * PENALTY / grid.spacing.min()) @ (own - parabola)
        at_feet = walls.velocity + cross(spins, (feet - walls.offset) * grid.spacing)
        self.flux = self.normal + misfit
        self.flux_of_wall = self.normal_of_wall + misfit.sum(axis=1)[:, None] * at_feet

    def _relative(self, matrix: csr_array, of_wall: Array, velocity: Array) -> Array:
        return np.stack([matrix @ values for values in velocity], axis=-1) - of_wall - self.turning

    def shear(self, velocity: Array) -> Array:
        """The normal derivative of the velocity relative to the wall's rigid motion."""
        return self._relative(self.normal, self.normal_of_wall, velocity)

    def shear_of_flux(self, velocity: Array) -> Array:
        return self._relative(self.flux, self.flux_of_wall, velocity)
