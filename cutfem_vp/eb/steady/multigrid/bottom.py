"""The coarsest grid: its operator assembled, and factorized on every rank."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.hierarchy.keys import distinct
from cutfem_vp.eb.steady.operator.stiffness import Operator
from cutfem_vp.eb.steady.operator.triangles import entry_indices

_LARGEST_DENSE = 700


class DirectSolver:
    def __init__(self, operator: Operator, free: Array) -> None:
        self._operator, self.load, space = operator, operator.zeros(), operator.space
        keys = distinct(np.concatenate(space.comm.allgather(space.keys[space.is_unknown])))
        components, slots = np.nonzero(free)
        mine = len(keys) * components + np.searchsorted(keys, space.keys[slots])
        everyone = distinct(np.concatenate(space.comm.allgather(mine)))
        self._places, self._numbers, self._size = (
            np.flatnonzero(free),
            np.searchsorted(everyone, mine),
            len(everyone),
        )
        picks = sparse.csr_array(
            (np.ones(len(mine)), (self._places, self._numbers)), (free.size, self._size)
        )
        self._extension = sparse.block_diag([space.extension] * len(free), format="csr") @ picks
        """[component and slot, number]."""
        self._restriction = self._extension.T.tocsr()

        def with_components(slots: Array) -> Array:
            return np.hstack([slots + component * space.size for component in range(len(free))])

        tiles = with_components(space.tile_slots[np.sort(operator.whole)])
        tests = tiles.reshape(len(tiles), len(free), tiles.shape[1] // len(free)).swapaxes(0, 1)
        rows, columns = np.broadcast_arrays(tests[:, None], tiles.T[:, :, None])
        trials, tests = entry_indices(with_components(operator.cut.slots()), 2)
        places = np.append(rows, tests).astype(np.int64) * free.size + np.append(columns, trials)
        if free.size <= 2 * _LARGEST_DENSE:
            self._entries, self._pattern = places, None
        else:
            pattern, self._entries = np.unique(places, return_inverse=True)
            self._pattern = (
                pattern % free.size,
                np.searchsorted(pattern, free.size * np.arange(free.size + 1)),
            )

    def _local_matrix(self) -> Array | sparse.csr_array:
        """Over the components and slots."""
        operator, size = self._operator, self.load.size
        values = np.append(operator.tile_matrices(), operator.matrices.take([0, -1], axis=1))
        if self._pattern is None:
            return np.bincount(self._entries, values, size**2).reshape(size, size)
        return sparse.csr_array((np.bincount(self._entries, values), *self._pattern), (size, size))

    def update(self) -> Array:
        """Follow the operator, and return its diagonal."""
        operator, is_dense = self._operator, self._size <= _LARGEST_DENSE
        matrix = self._restriction @ (self._local_matrix() @ self._extension)
        if is_dense != isinstance(matrix, np.ndarray):
            matrix = matrix.toarray() if is_dense else sparse.csc_array(matrix)
        matrix = operator.space.comm.allreduce(matrix) if operator.space.comm.size > 1 else matrix
        diagonal = matrix.diagonal().copy()
        self._scale = (diagonal > 1e-30) / np.sqrt(np.maximum(diagonal, 1e-30))
        # The shift outweighs round-off where slivers make splines almost dependent.
        shift = np.where(self._scale > 0, 8 * np.finfo(operator.dtype).eps, 1.0)
        self._solve = (_dense_solver if is_dense else _sparse_solver)(matrix, self._scale, shift)
        return self._spread(diagonal)

    def _spread(self, values: Array) -> Array:
        field = self._operator.zeros()
        field.reshape(-1)[self._places] = values[self._numbers]
        return field

    def cycle(self) -> Array:
        load = np.zeros(self._size)
        load[self._numbers] = self.load.reshape(-1)[self._places]
        return self._spread(
            self._scale * self._solve(self._scale * total(self._operator.space.comm, load))
        )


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
