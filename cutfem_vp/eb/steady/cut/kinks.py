"""Kinks in the wall weight, which run out from the edges of combined shapes and along passages.

There the distance is the greater or the lesser of two. The velocity w c inherits the kink, which
smooth splines cannot take out of it, and which their own jumps do not show.
"""

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.eb.steady.basis.grid import Grid
from cutfem_vp.eb.steady.cut.weighting import weight_slope
from cutfem_vp.eb.steady.problem.scaled import Problem

_ABRUPT = 0.5
"""A second difference of the normal across a tile. A curve that the grid resolves has less."""


def find_kinks(problem: Problem, grid: Grid, near: Array) -> Array:
    """The greatest jump of the weight's gradient in each tile. `near` is [tile, body].

    In 3D the tiles at every edge span the collar, and would all count. None is sought there.
    """
    jumps, steps = np.zeros(len(grid)), lattice(*[np.linspace(0, 1, 3)] * 2)
    if grid.dimension == 3:
        return jumps
    for body in np.flatnonzero(near.any(axis=0) & problem.sticks).tolist():
        tiles, collar = np.flatnonzero(near[:, body]), problem.collars[body]
        points = (grid.lower[tiles, None] + grid.widths[tiles, None] * steps).reshape(-1, 2)
        for wall in problem.images[body]:
            distances, normals = problem.distance_and_gradient(wall, points)
            for axis in 1, 2:
                depths = np.moveaxis(distances.reshape(-1, 3, 3), axis, 0) / collar
                turns = norm(np.diff(normals.reshape(-1, 3, 3, 2), 2, axis).reshape(-1, 3, 2))
                slopes = weight_slope(depths[1]) / collar
                found = turns * slopes * (turns > _ABRUPT) * (depths.min(axis=0) > 0)
                jumps[tiles] = np.maximum(jumps[tiles], found.max(axis=1))
    return jumps
