"""The constraint: B u = -(q, div u) for each pressure function q, and its transpose.

Away from the walls B is a Kronecker product. The splines that reach a collar have stored rows.
"""

import numpy as np
from scipy import ndimage, sparse

from cutfem_vp.arrays import Array, in_space, lattice
from cutfem_vp.eb.simd.lanes import LANES, packed, scratch, total
from cutfem_vp.eb.simd.threads import spread_alternately, strip_of, threads_for
from cutfem_vp.eb.sparse_rows import SparseRows
from cutfem_vp.eb.steady.averaging import block_numbers
from cutfem_vp.eb.steady.batches import CutBatch, as_rows
from cutfem_vp.eb.steady.cut_cells import (
    Packets,
    hat_values,
    pack,
    spline_count,
    spline_index,
    spline_jets,
)
from cutfem_vp.eb.steady.cutting import Kind, cells_where, pieces
from cutfem_vp.eb.steady.kronecker import Kronecker
from cutfem_vp.eb.steady.momentum import Momentum, Work
from cutfem_vp.eb.steady.quadrature import plain_rule
from cutfem_vp.eb.steady.spaces import BLOCK, PressureSpace


class Divergence:
    def __init__(self, momentum: Momentum, pressures: PressureSpace) -> None:
        self._momentum, self._pressures = momentum, pressures
        self._space = space = momentum.space
        axes = range(space.dimension)
        lines = [[self._line_matrix(axis, derivative) for derivative in (0, 1)] for axis in axes]
        self._gradients = [
            Kronecker([lines[a][int(a == component)] for a in axes]) for component in axes
        ]
        self._divergences = [gradient.transposed() for gradient in self._gradients]
        self._near, self._rows = self._wall_rows()
        self._rigid = self._rigid_rows()

    def _line_matrix(self, axis: int, derivative: int) -> sparse.sparray:
        """[spline, node]: the integral of a spline, or of minus its slope, times a hat."""
        line = self._space.axes[axis]
        rule = plain_rule(line.edges[:-1, None], line.widths[:, None], 2)
        cells, hats = self._pressures.hats(axis, rule.points[:, 0])
        splines = (-1) ** derivative * line.at(*line.locate(rule.points[:, 0]))[:, derivative]
        entries = np.einsum("p,pa,pb->pab", rule.weights, splines, hats)
        point, spline, node = np.indices(entries.shape).reshape(3, -1)
        places = rule.boxes[point] + spline, cells[point] + node
        return sparse.coo_array((entries.ravel(), places), (line.cells + 2, line.cells // 2 + 1))

    def _near_walls(self) -> tuple[Array, Array]:
        """Marks the splines that the Kronecker product would get wrong, and their cells."""
        space, kinds = self._space, self._momentum.cutting.kinds
        rims = (0,) * (3 - space.dimension) + (1,) * space.dimension
        window, inner = (
            [1 + 2 * rim for rim in rims],
            tuple(slice(rim, -rim or None) for rim in rims),
        )

        def reaching(cells: Array) -> Array:
            return ndimage.maximum_filter(
                np.pad(cells, np.transpose([rims] * 2)), window, mode="constant"
            )

        # A spline in the solid is zero, unless a face holds it or it reaches another rank's fluid.
        buried = reaching((kinds == Kind.COVERED) & (np.arange(kinds.shape[2]) < space.cells[0]))
        interior: tuple = (..., *(slice(2, count) for count in space.cells[::-1]))
        buried[interior] = False
        near = buried | reaching((kinds == Kind.CUT) | (kinds == Kind.COLLAR))
        return near, ndimage.maximum_filter(near, window)[inner]

    def _wall_rows(self) -> tuple[Array, SparseRows]:
        """The flat indices of the coefficients near walls, and their rows of B^T."""
        space, momentum = self._space, self._momentum
        dimension, kinds = space.dimension, momentum.cutting.kinds
        near, touched = self._near_walls()
        splines = cells_where(near)
        slots = np.full(near.shape, -1, np.int32)
        slots[near] = np.arange(len(splines))
        table = np.zeros((dimension, len(splines), 3**dimension))

        def add(packets: Packets, weights: Array) -> None:
            threads, bases = (
                threads_for(30 * weights.size),
                (space.polynomials, self._pressures.ramps),
            )
            _add_rows(threads, bases, packets, weights, slots, table)

        whole, points = cells_where(touched & (kinds >= Kind.COLLAR)), 2**dimension
        numbers = block_numbers(momentum.operator) - momentum.cutting.cells.plain
        in_blocks = [b.weights for b in momentum.wall_batches if not isinstance(b, CutBatch)]
        known = np.concatenate([np.zeros((0, 1 + dimension, LANES)), *in_blocks])
        known = known.reshape(-1, points, 1 + dimension, LANES)
        for piece in pieces(len(whole), 2048):
            cells = whole[piece]
            packets = pack(space, cells, plain_rule(*space.boxes(cells), 2))
            weights = np.zeros((len(cells), 1 + dimension, LANES))
            weights[:, 0] = 1
            x, y, z = cells.T
            in_collar = np.flatnonzero((homes := numbers[z, y, x // BLOCK]) >= 0)
            weights[in_collar, :, :points] = known[homes[in_collar], :, :, x[in_collar] % BLOCK].mT
            add(packets, weights)
        for batch in momentum.wall_batches:
            if isinstance(batch, CutBatch) and batch.weights is not None:
                add(momentum.cutting.packets.part(batch.part), batch.weights)

        # A spline's support spans two pressure cells along each axis, so three nodes.
        offsets = lattice(*[np.arange(3)] * dimension, *[np.arange(1)] * (3 - dimension))
        extents = self._pressures.extents
        nodes = sum(
            stride
            * (np.maximum(splines[:, axis, None] - 2, 0) // 2 + offsets[:, axis]).clip(
                0, extents[2 - axis] - 1
            )
            for axis, stride in enumerate(np.cumprod([1, *extents[:0:-1]]))
        )
        columns = np.tile(np.ravel(nodes).astype(np.int32), dimension)
        pointers = np.arange(
            0, table.size + 1, 3**dimension, dtype=np.int32 if table.size < 2**31 else np.int64
        )
        rows = sparse.csr_array(
            (table.ravel(), columns, pointers), (len(pointers) - 1, np.prod(extents))
        )
        return np.flatnonzero(np.broadcast_to(near, space.shape)), SparseRows(rows)

    def _rigid_rows(self) -> SparseRows:
        """B^T for each body's six motions: div(phi V) = grad phi . V."""
        shape = 6 * len(self._momentum.problem.collars), np.prod(self._pressures.extents)
        parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for batch in self._momentum.wall_batches:
            points, volumes = as_rows(batch.positions()), batch.volumes().ravel()
            for body, blend in enumerate(batch.blends or ()):
                if len(blend.points):
                    force = -in_space(blend.jets[:, 1:]) * volumes[blend.points, None]
                    loads = np.hstack([force, np.cross(in_space(blend.arms), force)])
                    corners, hats = self._pressures.basis(points[blend.points])
                    nodes = np.flatnonzero(np.bincount(corners.ravel()))
                    for motion, load in enumerate(loads.T):
                        sums = np.bincount(corners.ravel(), (hats * load).ravel())[nodes]
                        parts.append((sums, np.full(len(nodes), 6 * body + motion), nodes))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return SparseRows(sparse.coo_array((entries, (rows, columns)), shape))

    def add_gradient(self, pressure: Array, work: Work) -> None:
        """Add the rank's share of B^T pressure."""
        flat, rounded = work.field.reshape(-1), pressure.astype(work.field.dtype, copy=False)
        near = flat[self._near] + self._rows @ pressure.ravel()
        for gradient, component in zip(self._gradients, work.field, strict=True):
            gradient(rounded, component)
        flat[self._near] = near
        work.loads += (self._rigid @ pressure.ravel()).reshape(-1, 6)

    def __call__(self, field: Array, motions: Array) -> Array:
        flat, far = field.reshape(-1), np.zeros(self._pressures.extents, field.dtype)
        near = flat[self._near]
        flat[self._near] = 0
        for divergence, component in zip(self._divergences, field, strict=True):
            divergence(component, far)
        flat[self._near] = near
        share = self._rows.transpose_times(near.astype(float, copy=False))
        if motions.any():
            share += self._rigid.transpose_times(motions.ravel())
        return self._pressures.add_overlaps(share.reshape(far.shape) + far)


@spread_alternately
def _add_rows(
    piece: int,
    pieces: int,
    bases: tuple[Array, Array],
    packets: Packets,
    weights: Array,
    slots: Array,
    table: Array,
) -> None:
    dimension, cells = len(table), packets.cells
    splines, hats = scratch(weights, (27, 4)), scratch(weights, 8)
    low, high = strip_of(cells[:, 1], piece, pieces)
    for packet in range(len(cells)):
        if not low <= cells[packet, 1] < high:
            continue
        spline_jets(bases[0], packets, packet, splines)
        hat_values(bases[1], packets, packet, hats)
        w, volume = packed(weights, weights)[packet], packed(packets.volumes, weights)[packet]
        for spline in range(spline_count(dimension)):
            z, y, x = spline_index(cells, packet, spline)
            if slots[z, y, x] < 0:
                continue
            first = cells[packet, 0] // 2 - max(x - 2, 0) // 2
            first += 3 * (cells[packet, 1] // 2 - max(y - 2, 0) // 2)
            first += 9 * (cells[packet, 2] // 2 - max(z - 2, 0) // 2)
            for i in range(dimension):
                slope = volume * (w[0] * splines[spline, 1 + i] + w[1 + i] * splines[spline, 0])
                for corner in range(1 << dimension):
                    node = first + corner % 2 + 3 * (corner // 2 % 2) + 9 * (corner // 4)
                    table[i, slots[z, y, x], node] -= total(slope * hats[corner])
