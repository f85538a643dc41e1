"""The coarsest grid: its operator assembled, and factorized on the first rank."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import distinct
from cutfem_vp.eb.steady.operator.cell_matrices import CellMatrices
from cutfem_vp.eb.steady.operator.stiffness import Operator

type _Solver = Callable[[Array, bool], Array]
"""From a load, and whether the matrix is transposed."""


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
        extension = space.field_extension(len(free)) @ picks
        self._assemble = _Assembly(operator, extension)

    def update(self, cells: Iterable[CellMatrices], is_slight: bool = False) -> Array:
        """Follow the operator, and return its diagonal."""
        self._operator.cut_matrix.fill(cells)
        matrix, diagonal = self._assemble(), np.zeros(self._size)
        matrix = self._comm.reduce(matrix) if self._comm.size > 1 else matrix
        if matrix is not None:
            diagonal = matrix.diagonal().copy()
            self._scale = (diagonal > 1e-30) / np.sqrt(np.maximum(diagonal, 1e-30))
            # The shift outweighs round-off where slivers make splines almost dependent.
            shift = np.where(self._scale > 0, 8 * np.finfo(self.load.dtype).eps, 1.0)
            self._solve = _factorized(matrix, self._scale, shift)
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
            transposed = bool(self._operator.tangent.is_transposed[0])
            load = self._scale * self._solve(self._scale * load, transposed)
        return self._spread(load)


class _Assembly:
    """Of this rank's part of the matrix. `extension` is [component and slot, number]."""

    def __init__(self, operator: Operator, extension: sparse.csr_array) -> None:
        space, self._operator, self._extension = operator.space, operator, extension
        firsts = space.size * np.arange(operator.components)[:, None, None]
        tests = firsts + space.tile_slots[np.sort(operator.whole)]
        rows, columns = np.broadcast_arrays(tests[:, None], np.hstack([*tests]).T[:, :, None])
        trials, tests = operator.cut_matrix.indices(space.size)
        rows = np.concatenate([rows.ravel(), tests, trials])
        columns, size = np.concatenate([columns.ravel(), trials, tests]), extension.shape[0]
        pattern, self._entries = np.unique(rows * size + columns, return_inverse=True)
        self._pattern = pattern % size, np.searchsorted(pattern, size * np.arange(size + 1))
        self._restriction = extension.T.tocsr()

    def __call__(self) -> sparse.csr_array:
        sides, size = self._operator.cut_matrix.blocks.entries, self._extension.shape[0]
        values = np.concatenate([self._operator.tile_matrices().ravel(), sides[0], sides[-1]])
        local = sparse.csr_array((np.bincount(self._entries, values), *self._pattern), (size, size))
        return self._restriction @ (local @ self._extension)


def _factorized(matrix: sparse.sparray, scale: Array, shift: Array) -> _Solver:
    scaling = sparse.diags_array(scale)
    scaled = sparse.csc_array(scaling @ matrix @ scaling + sparse.diags_array(shift))
    options = {"SymmetricMode": True}
    factors = splu(scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)
    return lambda load, transposed: factors.solve(load, "T" if transposed else "N")
