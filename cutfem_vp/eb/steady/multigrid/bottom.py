"""The coarsest grid: its operator assembled, and factorized on the first rank."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import distinct
from cutfem_vp.eb.simd.kernels import kernel, lane_helper
from cutfem_vp.eb.steady.operator.stiffness import Operator
from cutfem_vp.eb.steady.operator.triangles import entry_indices

_LARGEST_DENSE = 700

type Rows = tuple[Array, Array, Array]
"""A sparse matrix: where each row starts, the columns and the entries."""


class DirectSolver:
    def __init__(self, operator: Operator, free: Array) -> None:
        self._operator, self.load, space = operator, operator.zeros(), operator.space
        self._comm = space.comm
        keys = distinct(np.concatenate(space.comm.allgather(space.keys[space.is_unknown])))
        components, slots = np.nonzero(free)
        mine = len(keys) * components + np.searchsorted(keys, space.keys[slots])
        everyone = distinct(np.concatenate(space.comm.allgather(mine)))
        self._places, self._numbers = np.flatnonzero(free), np.searchsorted(everyone, mine)
        self._size = len(everyone)
        picks = sparse.csr_array(
            (np.ones(len(mine)), (self._places, self._numbers)), (free.size, self._size)
        )
        extension = sparse.block_diag([space.extension] * len(free), format="csr") @ picks
        assembly = _DenseAssembly if self._size <= _LARGEST_DENSE else _SparseAssembly
        self._assemble = assembly(operator, extension)

    def update(self, with_coarser: bool = True) -> Array:
        """Follow the operator, and return its diagonal."""
        matrix, diagonal = self._assemble(), np.zeros(self._size)
        matrix = self._comm.reduce(matrix) if self._comm.size > 1 else matrix
        if matrix is not None:
            diagonal = matrix.diagonal().copy()
            self._scale = (diagonal > 1e-30) / np.sqrt(np.maximum(diagonal, 1e-30))
            # The shift outweighs round-off where slivers make splines almost dependent.
            shift = np.where(self._scale > 0, 8 * np.finfo(self.load.dtype).eps, 1.0)
            factorized = _sparse_solver if sparse.issparse(matrix) else _dense_solver
            self._solve = factorized(matrix, self._scale, shift)
        return self._spread(diagonal)

    def _spread(self, values: Array) -> Array:
        """From the first rank's values."""
        self._comm.Bcast(values)
        field = self._operator.zeros()
        field.reshape(-1)[self._places] = values[self._numbers]
        return field

    def cycle(self) -> Array:
        mine, load = np.zeros((2, self._size))
        mine[self._numbers] = self.load.reshape(-1)[self._places]
        self._comm.Reduce(mine, load)
        if self._comm.rank == 0:
            load = self._scale * self._solve(self._scale * load)
        return self._spread(load)


class _Assembly:
    """Of this rank's part of the matrix. `extension` is [component and slot, number]."""

    def __init__(self, operator: Operator, extension: sparse.csr_array) -> None:
        space, self._operator, self._extension = operator.space, operator, extension
        self._tiles, self._cells = (
            np.hstack([slots + np.intp(c * space.size) for c in range(operator.components)])
            for slots in (space.tile_slots[np.sort(operator.whole)], operator.cut.slots())
        )


class _DenseAssembly(_Assembly):
    def __call__(self) -> Array:
        operator, extension = self._operator, self._extension
        rows = extension.indptr.astype(np.intp), extension.indices.astype(np.intp), extension.data
        out = np.zeros((extension.shape[1],) * 2)
        _add_dense(rows, self._tiles, operator.tile_matrices(), self._cells, operator.matrices, out)
        return out


class _SparseAssembly(_Assembly):
    def __init__(self, operator: Operator, extension: sparse.csr_array) -> None:
        super().__init__(operator, extension)
        tiles, size, components = self._tiles, extension.shape[0], operator.components
        tests = tiles.reshape(len(tiles), components, tiles.shape[1] // components).swapaxes(0, 1)
        rows, columns = np.broadcast_arrays(tests[:, None], tiles.T[:, :, None])
        trials, tests = entry_indices(self._cells, 2)
        places = np.append(rows, tests) * size + np.append(columns, trials)
        pattern, self._entries = np.unique(places, return_inverse=True)
        self._pattern = pattern % size, np.searchsorted(pattern, size * np.arange(size + 1))
        self._restriction = extension.T.tocsr()

    def __call__(self) -> sparse.csr_array:
        operator, size = self._operator, self._extension.shape[0]
        values = np.append(operator.tile_matrices(), operator.matrices.take([0, -1], axis=1))
        local = sparse.csr_array((np.bincount(self._entries, values), *self._pattern), (size, size))
        return self._restriction @ (local @ self._extension)


@lane_helper
def _add_entry(extension: Rows, test: int, trial: int, value: float, out: Array) -> None:
    starts, numbers, weights = extension
    for i in range(starts[test], starts[test + 1]):
        for j in range(starts[trial], starts[trial + 1]):
            out[numbers[i], numbers[j]] += weights[i] * weights[j] * value


@kernel
def _add_dense(
    extension: Rows, tiles: Array, of_tiles: Array, cells: Array, of_cells: Array, out: Array
) -> None:
    components, unknowns, _, splines = of_tiles.shape
    for tile in range(len(tiles)):
        for trial in range(unknowns):
            for component in range(components):
                for spline in range(splines):
                    test = tiles[tile, splines * component + spline]
                    value = of_tiles[component, trial, tile, spline]
                    _add_entry(extension, test, tiles[tile, trial], value, out)
    for cell in range(len(cells)):
        entry, slots = 0, cells[cell]
        for later in range(len(slots)):
            for earlier in range(later + 1):
                _add_entry(extension, slots[earlier], slots[later], of_cells[cell, 0, entry], out)
                _add_entry(extension, slots[later], slots[earlier], of_cells[cell, -1, entry], out)
                entry += 1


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
