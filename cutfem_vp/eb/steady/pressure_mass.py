"""Weighted mass matrices of the pressure space, as stencils [z, dz, y, dy, x, dx].

The entry couples a node to its neighbour d - 1 steps away along each axis. In 2D, z and dz have a
single value.
"""

from math import prod

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Lanes, packed, scratch, set_first, sliding, total, zero
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
from cutfem_vp.eb.steady.blocks import place_of
from cutfem_vp.eb.steady.cut_cells import Packets, hat_values
from cutfem_vp.eb.steady.cutting import Cutting, Kind
from cutfem_vp.eb.steady.kronecker import Kronecker
from cutfem_vp.eb.steady.quadrature import plain_rule
from cutfem_vp.eb.steady.spaces import BLOCK, PressureSpace

type Weight = tuple[Array, Array]
"""Its mean in each whole velocity cell, and in each packet of a cut one."""


class PressureMass:
    def __init__(self, cutting: Cutting, pressures: PressureSpace) -> None:
        self._cutting, self._pressures, space = cutting, pressures, cutting.space
        dimension, corners = space.dimension, 2**space.dimension
        self._whole = Kronecker([self._line_matrix(axis) for axis in range(dimension)])
        self._halving = Kronecker([_halving(line.widths) for line in space.axes])
        self._cell_shape = tuple(max(1, n // 2) for n in space.cell_shape)
        self._homes = np.ravel_multi_index(
            tuple(cutting.packets.cells.T[::-1] // 2), self._cell_shape
        )
        self.unit: Weight = 1.0 * (cutting.kinds >= Kind.COLLAR), np.ones(len(self._homes))

        reaches = (1,) * (3 - dimension) + (3,) * dimension
        self.shape = tuple(int(n) for n in np.ravel([pressures.extents, reaches], order="F"))
        flat = np.arange(prod(pressures.extents)).reshape(pressures.extents)
        window = (1,) * (3 - dimension) + (2,) * dimension
        self.nodes = np.lib.stride_tricks.sliding_window_view(flat, window).reshape(-1, corners)
        """[cell, corner]: flat indices of nodes."""

        matrices = np.empty((len(self._homes), corners, corners))
        _fill_masses(threads_for(10 * matrices.size), pressures.ramps, cutting.packets, matrices)
        homes, owners = np.unique(self._homes, return_inverse=True)
        self._cut_entries, rows = np.unique(self._entries(homes).ravel(), return_inverse=True)
        rows = rows.reshape(len(homes), corners**2)[owners].ravel()
        pointers = corners**2 * np.arange(len(matrices) + 1)
        shape = len(self._cut_entries), len(matrices)
        self._cut = sparse.csc_array(
            (matrices.ravel(), rows.astype(np.int32), pointers.astype(np.int32)), shape
        )

    def _line_matrix(self, axis: int) -> sparse.sparray:
        """From a weight in each velocity cell to the three entries of each node."""
        line = self._cutting.space.axes[axis]
        rule = plain_rule(line.edges[:-1, None], line.widths[:, None], 2)
        cells, hats = self._pressures.hats(axis, rule.points[:, 0])
        entries = np.einsum("p,pa,pb->pab", rule.weights, hats, hats).ravel()
        rows = (3 * cells[:, None] + np.arange(1, 5)).ravel()
        shape = 3 * (line.cells // 2 + 1), line.cells
        return sparse.coo_array((entries, (rows, np.repeat(rule.boxes, 4))), shape)

    def _entries(self, cells: Array) -> Array:
        """[cell, corner, corner]: flat indices in a stencil."""
        dimension = self._pressures.dimension
        corners = lattice(*[np.arange(2)] * dimension)
        strides = np.cumprod([1, self.shape[5] * self.shape[4], self.shape[3] * self.shape[2]])[
            :dimension
        ]
        places = np.stack(np.unravel_index(cells, self._cell_shape)[::-1][:dimension], axis=-1)
        within = (2 * corners[:, None] + corners + 1) @ strides
        return (3 * places @ strides)[:, None, None] + within

    def means(self, values: Array, entry: int, *, inverted: bool = False) -> Weight:
        """Of values[packet, entry, lane], or of their inverses. Outside the fluid they are 0."""
        cutting = self._cutting
        whole, cut = np.zeros(cutting.kinds.shape), np.empty(len(self._homes))
        where = cutting.cells.blocks, 2**cutting.space.dimension, cutting.packets.volumes
        _average(threads_for(10 * len(values)), values, entry, inverted, where, whole, cut)
        return whole, cut

    def stencil(self, weight: Weight) -> Array:
        stencil = np.zeros(self.shape)
        self._whole(weight[0], stencil.reshape(np.multiply(self.shape[::2], self.shape[1::2])))
        stencil.reshape(-1)[self._cut_entries] += self._cut @ weight[1]
        return stencil

    def integrals(self, weight: Weight) -> Array:
        """Over each pressure cell."""
        whole = self._halving(weight[0], np.zeros(self._cell_shape)).ravel()
        cut = weight[1] * self._cutting.packets.volumes.sum(axis=1)
        return whole + np.bincount(self._homes, cut, len(whole))

    def assemble(self, matrices: Array) -> Array:
        """The stencil of any matrices [cell, corner, corner]."""
        entries = self._entries(np.arange(len(matrices))).ravel()
        return np.bincount(entries, matrices.ravel(), prod(self.shape)).reshape(self.shape)

    def diagonal(self, stencil: Array) -> Array:
        return self._pressures.add_overlaps(stencil[:, self.shape[1] // 2, :, 1, :, 1].copy())

    def row_sums(self, stencil: Array) -> Array:
        return self._pressures.add_overlaps(np.einsum("zcybxa->zyx", stencil))


def _halving(widths: Array) -> sparse.sparray:
    cells = np.arange(len(widths))
    return sparse.coo_array((widths, (cells // 2, cells)))


@spread
def _fill_masses(piece: int, pieces: int, ramps: Array, packets: Packets, out: Array) -> None:
    hats = scratch(ramps, 8)
    for packet in range(*share_of(len(out), piece, pieces)):
        hat_values(ramps, packets, packet, hats)
        for a in range(out.shape[1]):
            weighted = hats[a] * packed(packets.volumes, ramps)[packet]
            for b in range(a + 1):
                out[packet, a, b] = out[packet, b, a] = total(weighted * hats[b])


@spread
def _average(
    piece: int,
    pieces: int,
    values: Array,
    entry: int,
    inverted: bool,
    where: tuple[Array, int, Array],
    whole: Array,
    cut: Array,
) -> None:
    (blocks, points, volumes), rows = where, packed(values, whole)
    for block in range(*share_of(len(blocks), piece, pieces)):
        mean, (i, j, k) = zero(whole), place_of(blocks, block)
        for packet in range(points * block, points * (block + 1)):
            mean += _weight(rows[packet, entry], inverted)
        set_first(sliding(whole, whole), (k, j, BLOCK * i), BLOCK, mean * (1 / points))
    for packet in range(*share_of(len(cut), piece, pieces)):
        volume, value = packed(volumes, whole)[packet], rows[points * len(blocks) + packet, entry]
        cut[packet] = total(volume * _weight(value, inverted)) / total(volume)


@lane_helper
def _weight(value: Lanes, inverted: bool) -> Lanes:
    return (value > 0) / max(value, 1e-30) if inverted else value
