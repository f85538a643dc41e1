"""Weighted mass matrices of the pressure cells."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.lanes import LANES
from cutfem_vp.eb.steady.batches import Batch, BlockBatch, as_packets, as_rows
from cutfem_vp.eb.steady.kronecker import Kronecker
from cutfem_vp.eb.steady.momentum import Momentum
from cutfem_vp.eb.steady.quadrature import plain_rule
from cutfem_vp.eb.steady.spaces import BLOCK, PressureSpace


class PressureMass:
    """The weight is averaged over each whole velocity cell, and over each packet of a cut one."""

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

    def matrices(self, weight: Callable[[Batch], Array | float]) -> Array:
        """[cell, corner, corner], given the weight at each point of a batch."""
        momentum = self._momentum
        dimension, kinds = momentum.space.dimension, momentum.cutting.kinds
        whole = np.zeros((*kinds.shape[:2], kinds.shape[2] // BLOCK, BLOCK))
        cut = np.empty(len(self._cut))
        for batch in momentum.batches:
            volumes = batch.volumes()
            weights = np.where(volumes > 0, weight(batch), 0.0)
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
