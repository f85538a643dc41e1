"""PETSc matrices on the pressure's unknowns, summed from a small matrix for each tile."""

import numpy as np
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.basis.spaces import Space


class NodePattern:
    """Where the tiles' entries go. The nodes that are not `kept` get rows of the identity."""

    def __init__(self, nodes: Space, kept: Array) -> None:
        self.nodes, self.kept = nodes, kept[0]
        self.owned = np.flatnonzero(nodes.owned)
        numbers = nodes.numbered(nodes.owned).astype(PETSc.IntType)
        idle = numbers[nodes.owned & ~self.kept]
        self.numbers = np.where(self.kept, numbers, -1)
        """Of each slot. PETSc ignores the entries that have a negative one."""

        masters, self._weights = _masters(nodes)
        numbers = np.where(masters < 0, -1, self.numbers[masters]).astype(PETSc.IntType)
        pairs = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
        self.rows, self.columns = (np.append(each, idle) for each in pairs)
        self._idle = np.ones(len(idle))

    def entries(self, matrices: Array) -> Array:
        """From [tile, test corner, trial corner]."""
        if self._weights is not None:
            matrices = self._weights.mT @ matrices @ self._weights
        return np.append(matrices, self._idle)

    def spread(self, owned: Array) -> Array:
        """The local part that has these owned entries."""
        local = self.nodes.zeros(1)
        local[0, self.owned] = owned
        return local


def _masters(nodes: Space) -> tuple[Array, Array | None]:
    """The unknowns that reach each tile, padded with -1, and [tile, corner, unknown] from them."""
    if not nodes.hanging.even.nnz:
        return nodes.tile_slots, None
    count, corners = nodes.tile_slots.shape
    terms = nodes.extension[nodes.tile_slots.ravel()].tocoo()
    tiles, corner = np.divmod(terms.row.astype(np.intp), corners)
    pairs, places = np.unique(tiles * nodes.size + terms.col, return_inverse=True)
    places -= np.searchsorted(pairs, nodes.size * np.arange(count))[tiles]
    masters = np.full((count, places.max(initial=0) + 1), -1)
    weights = np.zeros((count, corners, masters.shape[1]))
    masters[tiles, places], weights[tiles, corner, places] = terms.col, terms.data
    return masters, weights


class NodeMatrix:
    """It acts on the entries that the rank owns. `inverse` names a PETSc preconditioner."""

    def __init__(self, pattern: NodePattern, prefix: str, inverse: str = "none") -> None:
        self._pattern, comm = pattern, pattern.nodes.comm
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes([(len(pattern.owned), None)] * 2)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(pattern.rows.copy(), pattern.columns.copy())
        self._source, self._image = self.matrix.createVecs()
        self._inverse = PETSc.PC().create(comm)
        self._inverse.setOptionsPrefix(prefix)
        self._inverse.setType(inverse)
        self._inverse.setFactorPivot(zeropivot=0.0)  # a sliver's row is tiny, and still sound
        self._inverse.setFromOptions()

    def fill(self, matrices: Array) -> None:
        self.matrix.setValuesCOO(self._pattern.entries(matrices))
        self._inverse.setOperators(self.matrix)

    def diagonal(self) -> Array:
        return self.matrix.getDiagonal(self._image).array_r.copy()

    def inverse(self, owned: Array) -> Array:
        self._source.array = owned
        self._inverse.apply(self._source, self._image)
        return self._image.array_r.copy()

    def close(self) -> None:
        for each in self._inverse, self.matrix, self._source, self._image:
            each.destroy()
