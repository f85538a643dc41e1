"""The coarsest grid: its operator assembled and factorized."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.steady.averaging import values_in_cells
from cutfem_vp.eb.steady.cell_matrices import fill_matrices
from cutfem_vp.eb.steady.cut_cells import pack
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.quadrature import plain_rule
from cutfem_vp.eb.steady.tangent import Tangent, has_inertia
from cutfem_vp.eb.steady.triangles import entry_indices

_LARGEST_DENSE = 700


class DirectSolver:
    """For an averaged operator that one rank holds whole."""

    def __init__(self, operator: Operator, free: Array) -> None:
        self._operator = operator
        space = operator.space
        dimension = space.dimension
        self.load = space.zeros(operator.dtype)
        cells, blocks, lanes = operator.cells.in_blocks(space.cells[0])
        self._values = values_in_cells(operator, blocks, lanes)
        self._plain = int(np.sum(blocks < operator.cells.plain))
        self._packets = pack(space, cells, plain_rule(*space.boxes(cells), 2))

        # Held coefficients all get the number after the last, whose row is then left out.
        self._size = size = int(free[space.owned].sum())
        numbers = space.zeros(np.int32)
        numbers[space.owned][free[space.owned]] = np.arange(size)
        self._numbers = np.where(free, space.add_overlaps(numbers), np.int32(size))
        offsets = lattice(*[np.arange(3)] * dimension, *[np.arange(1)] * (3 - dimension))
        x, y, z = (np.concatenate([cells, operator.cells.cut])[:, None] + offsets).T
        indices = self._numbers[:, z, y, x].reshape(dimension * len(offsets), -1).T
        columns, rows = entry_indices(indices, operator.matrices.shape[1])
        entries = np.zeros(rows.size), (rows.ravel(), columns.ravel())
        self._matrix = sparse.coo_array(entries, (size + 1, size + 1))

    def _whole_cell_matrices(self) -> Array:
        """Each cell is made one packet, with its Gauss points in the first lanes."""
        operator, count, parts = self._operator, len(self._packets.cells), []
        for part, cells in self._values:
            values = np.moveaxis(part[cells], 1, -1)
            parts.append(np.zeros((*values.shape[:-1], LANES), values.dtype))
            parts[-1][..., : values.shape[-1]] = values
        viscous, walls, transport, diffusion = parts
        tangent = Tangent(viscous, walls, transport, diffusion, self._plain, averaged=True)
        matrices = np.empty((count, *operator.matrices.shape[1:]), operator.dtype)
        polynomials = operator.space.polynomials
        fill_matrices(tangent, 0, polynomials, self._packets, np.arange(count + 1), matrices)
        return matrices

    def update(self) -> Array:
        parts = self._whole_cell_matrices().ravel(), self._operator.matrices.ravel()
        np.concatenate(parts, out=self._matrix.data)
        is_dense = self._size <= _LARGEST_DENSE
        matrix = self._matrix.toarray(order="F") if is_dense else self._matrix.tocsc()
        if not has_inertia(self._operator.tangent):
            matrix = matrix + matrix.T
        diagonal = np.append(matrix.diagonal()[:-1], 0)
        self._scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        # The shift outweighs round-off where slivers make splines almost dependent.
        shift = np.where(diagonal > 0, 8 * np.finfo(self._operator.dtype).eps, 1.0)
        self._solve = (_dense_solver if is_dense else _sparse_solver)(matrix, self._scale, shift)
        return diagonal[self._numbers].astype(self._operator.dtype)

    def cycle(self) -> Array:
        load = np.bincount(self._numbers.ravel(), self.load.ravel(), self._size + 1)
        solution = self._scale * self._solve(self._scale * load)
        return solution[self._numbers].astype(self._operator.dtype)


def _dense_solver(matrix: Array, scale: Array, shift: Array) -> Callable[[Array], Array]:
    matrix *= scale
    matrix *= scale[:, None]
    matrix[np.diag_indices(len(shift))] += shift
    factors, pivots, _ = lapack.dgetrf(matrix, overwrite_a=True)
    return lambda load: lapack.dgetrs(factors, pivots, load)[0]


def _sparse_solver(matrix: sparse.sparray, scale: Array, shift: Array) -> Callable[[Array], Array]:
    scaling = sparse.diags_array(scale)
    scaled = sparse.csc_array(scaling @ matrix @ scaling + sparse.diags_array(shift))
    options = {"SymmetricMode": True}
    return splu(scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options).solve
