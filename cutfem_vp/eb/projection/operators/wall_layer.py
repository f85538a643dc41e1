"""The flow along a sheared wall that the nodal divergence misses.

D takes a cut cell's value, which belongs to the cell's centre, for the mean of its fluid, and uses
the midpoint rule. Along a wall it thus carries too little, by about shear x dx^2 / 12. Round a
closed body that is an error of second order. But an inflow supplies the true amount, so where a
wall meets one the difference is a point source, and the force on the wall is only first order.

So the missing flow is added beside inflows, and fades out over one reference length.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.boundaries import BoxBoundaries
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.operators.wall_gradient import WallGradient


class WallLayer:
    def __init__(self, grid: CutGrid, boundaries: BoxBoundaries, gradient: WallGradient) -> None:
        self._walls, self._boundaries, self._gradient = grid.walls, boundaries, gradient
        walls, case = grid.walls, grid.case
        away = np.ones(len(walls.cells))
        for face in (face for face in case.faces if face.condition.type == "velocity"):
            distance = np.abs(walls.points[:, face.axis] - face.position)
            away = np.minimum(away, distance / case.scales.length)
        weight = np.where(gradient.has_stencil, 1 - away**3 * (4 - 3 * away), 0.0)
        self._is_needed = grid.cells.greatest(weight.max(initial=0.0)) > 1e-9

        shift = np.sum((grid.centroids(walls.cells) - 0.5) * grid.spacing * walls.normal, axis=1)
        # The midpoint rule's error over the fluid is, by Gauss's theorem, this flow on the wall.
        # A sliver cannot carry it, and takes no more than a layer a quarter of a cell deep would.
        per_depth = np.minimum(walls.area / grid.volume[walls.cells], 4 / grid.spacing.min())
        midpoint = per_depth[:, None] * walls.normal**2 / 12
        self._lengths = weight[:, None] * (shift[:, None] + midpoint * grid.spacing**2)

    def add_to(self, out: Array, velocity: Array) -> None:
        """Add what makes D exact for a linear shear. It may fill the velocity's ghosts."""
        if self._is_needed:
            self._boundaries.fill(velocity)
            shear, normal = self._gradient.shear(velocity), self._walls.normal
            shear -= normal * np.sum(shear * normal, axis=1, keepdims=True)
            out[:, self._walls.cells] += (self._lengths * shear).T
