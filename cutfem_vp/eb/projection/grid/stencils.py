"""Stencils near the embedded boundary, as sparse matrices that act on flat fields.

Whole cells take the compiled path. These rows, a thin band, overwrite or correct its values.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid


def stencil_matrix(columns: Array, weights: Array, size: int) -> csr_array:
    """A row for each row of `columns` and `weights`."""
    rows, places = np.nonzero(weights)
    entries = weights[rows, places], (rows, columns[rows, places])
    return csr_array(entries, shape=(len(columns), size))


def open_faces_of_cut_cells(grid: CutGrid, axis: int) -> Array:
    """The faces along an axis where whole-cell stencils may fail, among those of owned cells."""
    stride, owned = grid.strides[axis], grid.cells.owned
    faces = np.union1d(grid.cut, grid.cut + stride)
    faces = faces[(faces >= stride) & (faces < grid.cells.size)]
    return faces[(owned[faces] | owned[faces - stride]) & (grid.aperture[axis, faces] > 0)]


def centroid_weights(grid: CutGrid, axis: int, faces: Array) -> tuple[Array, Array]:
    """Neighbouring faces, and their weights in multilinear interpolation to each centroid."""
    shift = grid.centroids(faces, axis) - 0.5
    shift[:, axis] = 0.0
    corners = grid.corners[grid.corners[:, axis] == 0]
    columns = faces[:, None] + (np.sign(shift).astype(int) * grid.strides) @ corners.T
    reach = np.abs(shift)[:, None]
    weights = np.where(corners, reach, 1 - reach).prod(axis=-1)
    weights *= grid.aperture[axis, columns] > 0
    return columns, weights / weights.sum(axis=1, keepdims=True)


def normal_derivative(grid: CutGrid, axis: int, columns: Array, weights: Array) -> csr_array:
    """Weighted sums of the differences across the faces in `columns`."""
    cells = np.hstack([columns, columns - grid.strides[axis]])
    weights = np.hstack([weights, -weights]) / grid.spacing[axis]
    return stencil_matrix(cells, weights, grid.cells.size)


# On the cells from two below to two above, by how many are in reach below and above.
_CENTRAL = [0, -0.5, 0, 0.5, 0]
_DIFFERENCES = np.array(
    [
        [[0, 0, 0, 0, 0], [0, 0, -1, 1, 0], [0, 0, -1.5, 2, -0.5]],
        [[0, -1, 1, 0, 0], _CENTRAL, _CENTRAL],
        [[0.5, -2, 1.5, 0, 0], _CENTRAL, _CENTRAL],
    ]
)


def cell_derivative(grid: CutGrid, axis: int, cells: Array) -> csr_array:
    """The derivative at cell centres: central, or one-sided beside a covered cell."""
    stride = grid.strides[axis]
    is_open = grid.aperture[axis, cells[:, None] + stride * np.arange(-1, 3)] > 0
    below, above = is_open[:, 1] * (1 + is_open[:, 0]), is_open[:, 2] * (1 + is_open[:, 3])
    columns = cells[:, None] + stride * np.arange(-2, 3)
    return stencil_matrix(columns, _DIFFERENCES[below, above] / grid.spacing[axis], grid.cells.size)


def face_gradient(grid: CutGrid, axis: int, faces: Array) -> csr_array:
    """The derivatives along x, then y, then z, at faces normal to `axis`."""
    derivatives = []
    for along in range(grid.dimension):
        if along == axis:
            derivatives.append(normal_derivative(grid, axis, *centroid_weights(grid, axis, faces)))
            continue
        sides = [cell_derivative(grid, along, faces - side * grid.strides[axis]) for side in (0, 1)]
        known = np.sum([np.diff(side.indptr) > 0 for side in sides], axis=0)
        derivatives.append(diags_array(1 / np.maximum(known, 1)) @ (sides[0] + sides[1]))
    return vstack(derivatives, format="csr")
