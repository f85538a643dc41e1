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
        numbers = np.zeros(nodes.size, PETSc.IntType)
        numbers[self.owned] = (nodes.comm.exscan(len(self.owned)) or 0) + np.arange(len(self.owned))
        idle = numbers[nodes.owned & ~self.kept]
        # PETSc ignores the entries that have a negative index.
        numbers = np.where(self.kept, nodes.halo.combine(numbers), -1).astype(PETSc.IntType)

        # Each term of a tile's corners meets each other term of that tile.
        terms, corners = (
            nodes.extension[nodes.tile_slots.ravel()].tocoo(),
            nodes.tile_slots.shape[1],
        )
        tiles = terms.row // corners
        counts = np.bincount(tiles, minlength=len(nodes.grid))
        tests = np.repeat(np.arange(terms.nnz, dtype=np.int32), counts[tiles])
        skips = np.cumsum(counts[tiles]) - np.cumsum(counts)[tiles]
        trials = np.arange(len(tests)) - skips[tests]
        self._sources = corners * terms.row[tests] + (terms.row % corners)[trials]
        self._weights = (terms.data[tests] * terms.data[trials]) if nodes.hanging.nnz else 1.0
        self.rows, self.columns = (
            np.append(numbers[terms.col][each], idle) for each in (tests, trials)
        )

    def entries(self, matrices: Array) -> Array:
        """From [tile, test corner, trial corner]."""
        entries = np.ones(len(self.rows))
        np.multiply(
            matrices.reshape(-1)[self._sources], self._weights, out=entries[: len(self._sources)]
        )
        return entries


class NodeMatrix:
    """It acts on the entries that the rank owns. `inverse` names a PETSc preconditioner."""

    def __init__(self, pattern: NodePattern, prefix: str, inverse: str = "none") -> None:
        self._pattern, comm = pattern, pattern.nodes.comm
        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes([(len(pattern.owned), None)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(pattern.rows.copy(), pattern.columns.copy())
        self._source, self._image = self._matrix.createVecs()
        self._inverse = PETSc.PC().create(comm)
        self._inverse.setOptionsPrefix(prefix)
        self._inverse.setType(inverse)
        self._inverse.setFactorPivot(zeropivot=0.0)  # a sliver's row is tiny, and still sound
        self._inverse.setFromOptions()

    def fill(self, matrices: Array) -> None:
        self._matrix.setValuesCOO(self._pattern.entries(matrices))
        self._inverse.setOperators(self._matrix)

    def diagonal(self) -> Array:
        return self._matrix.getDiagonal(self._image).array_r.copy()

    def apply(self, owned: Array, inverse: bool) -> Array:
        self._source.array = owned
        (self._inverse.apply if inverse else self._matrix.mult)(self._source, self._image)
        return self._image.array_r.copy()

    def close(self) -> None:
        for each in self._inverse, self._matrix, self._source, self._image:
            each.destroy()
