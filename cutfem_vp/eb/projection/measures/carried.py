"""What a given flow rate along a periodic axis adds to the bodies' share of it.

The solver drives such a flow by a uniform force on the fluid. That stands for a mean gradient of
pressure, which pushes on the bodies too; and the rate counts the volume that the bodies carry.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid


def _from_middles(grid: CutGrid) -> tuple[Array, Array]:
    """For each patch of wall: its place from the middle of its body's bounds, and half of those."""
    walls = grid.walls
    places, halves = np.zeros((2, *walls.points.shape))
    for index in np.unique(walls.body):
        wall, own = grid.case.walls[index], walls.body == index
        low, high = wall.body.shape.bounds()
        is_whole = np.isfinite(high - low)
        middle = np.where(is_whole, low, wall.lower) / 2 + np.where(is_whole, high, wall.upper) / 2
        places[own] = wall.arms(walls.points[own]) + wall.body.center - middle
        halves[own] = (high - low) / 2
    return places, halves


def gradient_pushes(grid: CutGrid) -> Array:
    """[axis of a unit drive, patch, axis]: the force of its pressure on the walls, per cell volume.

    On a whole body they sum to its volume along the drive; on the wall of a duct, to nothing.
    """
    return _from_middles(grid)[0].T[:, :, None] * grid.walls.vector


def carried_flows(grid: CutGrid) -> dict[str, float]:
    """Collective. The flow of solid through each face of the region that has a given rate.

    It is what the wall of a body that the face cuts sweeps within the region.
    """
    case, region, walls = grid.case, grid.region, grid.walls
    if case.fluid.flow_rate is None:
        return {}
    places, halves = _from_middles(grid)
    swept = np.sum(walls.vector * walls.velocity, axis=1) * grid.spacing.prod()
    middles, flows = walls.points - places, {}
    for axis in np.flatnonzero(case.periodic).tolist():
        is_apart = 2 * halves[:, axis] < case.upper[axis] - case.lower[axis]  # from its images
        for side, corner in enumerate((region.lower, region.upper)):
            is_cut = is_apart & (abs(middles[:, axis] - corner[axis]) < halves[:, axis])
            flows[face_name(axis, side)] = (1 - 2 * side) * swept[is_cut].sum()
    return dict(zip(flows, grid.cells.total(np.array([*flows.values()])).tolist(), strict=True))
