"""The smooth wall of an image, and the signed distance from it at every voxel.

Lengths are in voxels, and the image's lower corner is the origin.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from cutfem_vp.arrays import Array, lattice, norm

BLUR = 1.5
"""The standard deviation of the Gaussian that takes the steps out of the wall."""
_CLEARANCE = 0.02
"""The least level at a voxel, of the 1 that it has far from the wall."""
_BAND = 2.5
"""Within this distance of the wall, every voxel has a search of its own."""


def smoothed(level: Array, wraps: tuple[bool, ...]) -> Array:
    """A level between -1 in the solid and 1 in the fluid, blurred. Each voxel keeps its sign.

    A blur lowers the solid's share at a curved wall in proportion to its width, and so shrinks a
    grain. Two blurs are sqrt(2) times as wide as one, and the two extrapolate to no shrinkage.
    """
    modes = ["wrap" if each else "reflect" for each in wraps]
    smooth = ndimage.gaussian_filter(level, BLUR, mode=modes)
    smooth += (smooth - ndimage.gaussian_filter(smooth, BLUR, mode=modes)) / (np.sqrt(2) - 1)
    # Where the blur has washed a voxel out, thrice the overshoot restores about its thickness.
    signs = np.where(level < 0, -1, 1)
    return signs * np.maximum(np.maximum(signs * smooth, -3 * signs * smooth), _CLEARANCE)


def padded(values: Array, wraps: tuple[bool, ...], layers: int) -> Array:
    """With layers beyond each face: those of the opposite one, or else a mirror image."""
    for axis, repeats in enumerate(wraps):
        widths = [(layers * (axis == other),) * 2 for other in range(values.ndim)]
        values = np.pad(values, widths, "wrap") if repeats else np.pad(values, widths, "symmetric")
    return values


def crossings(level: Array, wraps: tuple[bool, ...]) -> tuple[Array, Array]:
    """Where the wall passes between two voxels' centres, and its normals there."""
    wide, points, normals = padded(level, wraps, 2), [], []
    steps = np.eye(level.ndim, dtype=int)

    def at(cells: Array) -> Array:
        return wide[tuple(cells.T + 2)]

    def slopes(cells: Array) -> Array:
        return np.column_stack([at(cells + step) - at(cells - step) for step in steps]) / 2

    for axis, step in enumerate(steps):
        ahead = wide[tuple(slice(2 + s, 2 + s + n) for s, n in zip(step, level.shape, strict=True))]
        cells = np.argwhere((level < 0) != (ahead < 0))
        rise = at(cells + step) - at(cells)
        share = (-at(cells) / rise)[:, None]
        normal = (1 - share) * slopes(cells) + share * slopes(cells + step)
        # Central differences vanish across a wall or a gap that is one voxel thick.
        normal[:, axis] = np.where(normal[:, axis] / rise > 0.5, normal[:, axis], rise)
        points.append((cells + 0.5 + share * step) % level.shape)
        normals.append(normal / norm(normal)[:, None])
    return np.concatenate(points), np.concatenate(normals)


def distances(level: Array, wraps: tuple[bool, ...]) -> Array:
    """At the voxels' centres. Around each crossing, the wall is taken to be its tangent plane."""
    points, normals = crossings(level, wraps)
    periods = np.multiply(level.shape, wraps)
    tree = KDTree(points, boxsize=periods, leafsize=32)

    def unsigned(cells: Array) -> Array:
        lengths, nearest = tree.query(cells + 0.5)
        arms = cells + 0.5 - points[nearest]
        arms -= periods * np.round(arms / level.shape)
        heights = np.einsum("ij,ij->i", arms, normals[nearest])
        # No point of the wall is much more than 0.7 from a crossing.
        return np.sqrt(np.maximum(heights**2, lengths**2 - 0.5))

    # Searches from afar are slow, and there the distance is smooth enough to interpolate.
    lines = [np.linspace(0, count - 1, count // 2 + 1) for count in level.shape]
    coarse = unsigned(lattice(*lines)).reshape([len(line) for line in lines], order="F")
    result = ndimage.zoom(coarse, np.divide(level.shape, coarse.shape), order=1, mode="nearest")
    near = np.argwhere(result < _BAND)
    for cells in np.array_split(near, len(near) // 100_000 + 1):
        result[tuple(cells.T)] = unsigned(cells)
    return np.copysign(result, level)
