"""The stand-in for the pressure's Schur complement: its mass matrix, over twice the viscosity."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.lanes import LANES
from cutfem_vp.eb.steady.batches import BlockBatch, as_packets, as_rows
from cutfem_vp.eb.steady.kronecker import Kronecker
from cutfem_vp.eb.steady.momentum import Momentum
from cutfem_vp.eb.steady.quadrature import plain_rule
from cutfem_vp.eb.steady.spaces import BLOCK, PressureSpace


class PressureMass:
    """Matrices of the pressure cells, with a weight that is constant in each velocity cell."""

    def __init__(self, momentum: Momentum, pressures: PressureSpace) -> None:
        self._momentum, self._pressures = momentum, pressures
        space = momentum.space
        self._whole = Kronecker([self._line_matrix(axis) for axis in range(space.dimension)])
        self._cell_shape = tuple(max(1, n // 2) for n in space.cell_shape)
        corners = 2**space.dimension
        cells = momentum.cutting.packets.cells // 2
        homes = np.ravel_multi_index(tuple(cells.T[::-1]), self._cell_shape)
        self._homes = sparse.csr_array(
            (np.ones(len(homes)), (homes, np.arange(len(homes)))),
            (np.prod(self._cell_shape), len(homes)),
        )
        self._cut = np.empty((len(homes), corners, corners), np.float32)
        for batch in momentum.batches:
            if not isinstance(batch, BlockBatch):
                hats = as_packets(pressures.basis(as_rows(batch.positions()))[1])
                self._cut[batch.part] = hats * batch.volumes()[:, None] @ hats.mT
        flat = np.arange(np.prod(pressures.extents)).reshape(pressures.extents)
        window = (1,) * (3 - space.dimension) + (2,) * space.dimension
        self.nodes = np.lib.stride_tricks.sliding_window_view(flat, window).reshape(-1, corners)
        """[cell, corner]: flat indices of nodes."""

    def _line_matrix(self, axis: int) -> sparse.sparray:
        """From a weight in each velocity cell to the four entries of each pressure cell."""
        line = self._momentum.space.axes[axis]
        rule = plain_rule(line.edges[:-1, None], line.widths[:, None], 2)
        cells, hats = self._pressures.hats(axis, rule.points[:, 0])
        entries = np.einsum("p,pa,pb->pab", rule.weights, hats, hats).ravel()
        rows = (4 * cells[:, None] + np.arange(4)).ravel()
        return sparse.coo_array((entries, (rows, np.repeat(rule.boxes, 4))))

    def matrices(self, weighted: bool) -> Array:
        """[cell, corner, corner], weighted by 1 / (2 viscosity) or not."""
        momentum = self._momentum
        dimension, kinds = momentum.space.dimension, momentum.cutting.kinds
        whole = np.zeros((*kinds.shape[:2], kinds.shape[2] // BLOCK, BLOCK))
        cut = np.empty(len(self._cut))
        for batch in momentum.batches:
            volumes = batch.volumes()
            weights = 1.0 * (volumes > 0)
            if weighted:
                np.divide(0.5, momentum.viscosity(batch), out=weights, where=volumes > 0)
            if isinstance(batch, BlockBatch):
                means = weights.reshape(len(batch.blocks), -1, LANES).mean(axis=1)
                whole[tuple(batch.blocks.T[::-1])] = means[:, :BLOCK]
            else:
                cut[batch.part] = (weights * volumes).sum(axis=1) / volumes.sum(axis=1)
        counts = self._cell_shape[3 - dimension :]
        entries = np.zeros([4 * count for count in counts])
        self._whole(whole.reshape(kinds.shape[3 - dimension :]), entries)
        entries = entries.reshape([extent for count in counts for extent in (count, 2, 2)])
        order = np.arange(3 * dimension).reshape(-1, 3).T.ravel()
        size = 4**dimension
        matrices = entries.transpose(order).reshape(-1, size)
        matrices += self._homes @ (cut[:, None] * self._cut.reshape(-1, size))
        return matrices.reshape(-1, 2**dimension, 2**dimension)

    def at_nodes(self, per_corner: Array) -> Array:
        pressures = self._pressures
        sums = np.bincount(self.nodes.ravel(), per_corner.ravel(), np.prod(pressures.extents))
        return pressures.add_overlaps(sums.reshape(pressures.extents))


class SchurInverse:
    """One symmetric Gauss-Seidel sweep, which all but inverts a mass matrix."""

    def __init__(
        self, mass: PressureMass, pressures: PressureSpace, active: Array, prefix: str
    ) -> None:
        self._mass, self._active = mass, active
        numbers = pressures.numbering.ravel()[mass.nodes]
        kept = active.ravel()[mass.nodes]
        self._kept = kept[:, :, None] & kept[:, None, :]
        self._unit = np.flatnonzero(~active[pressures.owned])
        self._dmda = pressures.decomposition.dmda(extra=1)
        self._source, self._image = self._dmda.createGlobalVec(), self._dmda.createGlobalVec()
        idle = self._source.getOwnershipRange()[0] + self._unit
        rows = np.append(np.broadcast_to(numbers[:, :, None], self._kept.shape)[self._kept], idle)
        columns = np.append(
            np.broadcast_to(numbers[:, None, :], self._kept.shape)[self._kept], idle
        )
        self._matrix = PETSc.Mat().create(pressures.comm)
        self._matrix.setSizes([self._source.getSizes()] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._solver = PETSc.PC().create(pressures.comm)
        self._solver.setOptionsPrefix(prefix)
        self._solver.setType("sor")
        self._solver.setFromOptions()

    def update(self) -> None:
        matrices = self._mass.matrices(weighted=True)
        self.diagonal = self._mass.at_nodes(np.einsum("caa->ca", matrices))
        self._matrix.setValuesCOO(np.append(matrices[self._kept], np.ones(len(self._unit))))
        self._solver.setOperators(self._matrix)

    def __call__(self, owned: Array) -> Array:
        self._source.array = owned.ravel()
        self._solver.apply(self._source, self._image)
        return self._image.array_r.reshape(owned.shape)

    def close(self) -> None:
        for each in self._solver, self._matrix, self._source, self._image, self._dmda:
            each.destroy()
