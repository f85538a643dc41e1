"""The constraint, integrated by parts: B u = (grad q, u) - <q, u . n>, and its transpose.

A constant q then balances inflow and outflow whatever the quadrature. The flux through a Dirichlet
face is its data, and that through a wall is the body's motion. Whole tiles are applied without a
matrix; cut cells, outlets and free surfaces have stored rows.
"""

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.lanes import LANES, packed, scratch, total
from cutfem_vp.eb.simd.threads import share_of, spread, spread_alternately, threads_for
from cutfem_vp.eb.sparse_rows import SparseRows
from cutfem_vp.eb.steady.basis.cells import Packets, spline_jets
from cutfem_vp.eb.steady.basis.hats import hat_jets
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.basis.tiles import Tiles, evaluate_values, integrate_values, layer_count
from cutfem_vp.eb.steady.cut.batches import CellBatch
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.surfaces import surface_flux
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Local, Sums, Unknowns
from cutfem_vp.eb.steady.forms.wall_flux import WallFlux
from cutfem_vp.eb.steady.operator.slabs import deal_slabs
from cutfem_vp.eb.steady.problem.motions import Motions


class Divergence(Term):
    """`inflow` is the local part of -<q, g . n> on the faces where g . n is given."""

    def __init__(
        self, cutting: Cutting, nodes: Space, motions: Motions, flux: WallFlux, inflow: Array
    ) -> None:
        self.surface = surface_flux(cutting, nodes)
        self._motions, self.inflow = motions, inflow
        self._cutting, self._nodes, space, grid = cutting, nodes, cutting.space, nodes.grid
        order = np.argsort(cutting.whole_tiles)
        tiles = cutting.whole_tiles[order]
        by_batch = [batch.volumes * batch.wall_weights for batch in cutting.whole_batches]
        weights = np.concatenate([np.zeros((0, LANES)), *by_batch]).reshape(-1, grid.layers, LANES)[
            order
        ]
        self._threads, slabs = deal_slabs(grid, [(tiles, 8 * grid.layers * grid.dimension)])
        self._axes, self._tiles = (
            tuple(range(grid.dimension)),
            (space.starts[tiles], grid.lines[tiles]),
        )
        self._shared = nodes.tile_slots[tiles], grid.widths[tiles], slabs
        self._by_precision = {np.dtype(float): (cutting.tables, grid.lane_places, weights)}

        self.wall = flux.matrix(flux.wall)
        """Times a pressure, it is that pressure's load on the bodies."""
        self._rigid = SparseRows(flux.matrix(flux.interior) - self.wall)
        parts = [
            self._stored_rows(batch, np.eye(1 + grid.dimension)[0]) for batch in cutting.cut_batches
        ]
        for side in (side for side in cutting.problem.frame.sides if side.is_outlet):
            inward = -side.outward * np.eye(1 + grid.dimension)[1 + side.axis]
            parts += [
                self._stored_rows(batch, inward) for batch in cutting.sides[side.axis, side.side]
            ]
        for port in (port for port in cutting.ports if port.is_open):
            parts.append(self._stored_rows(port.batch, np.append(0, -port.normal)))
        free = self.surface.tocoo()
        parts.append((-free.data, free.row.astype(np.int32), free.col.astype(np.int32)))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self._stored = SparseRows(
            sparse.coo_array((entries, (rows, columns)), (grid.dimension * space.size, nodes.size))
        )

    def _stored_rows(self, batch: CellBatch, direction: Array) -> tuple[Array, Array, Array]:
        """Entries of B^T, for the flux direction[0] grad q + direction[1:] q."""
        space, grid, cells = batch.space, batch.space.grid, batch.cells
        out = np.empty((len(cells.tiles), grid.dimension, 3**grid.dimension, 2**grid.dimension))
        points = grid.polynomials, cells.lines, batch.arrays, grid.widths[cells.tiles]
        _couple(
            threads_for(4 * out.size), *points, batch.volumes * batch.wall_weights, direction, out
        )
        slots, rows = np.unique(cells.slots(), return_inverse=True)
        rows = rows[:, None, :, None] + len(slots) * np.arange(grid.dimension)[:, None, None]
        rows, columns = np.broadcast_arrays(
            rows.astype(np.int32), self._nodes.tile_slots[cells.tiles, None, None]
        )
        summed = sparse.csr_array((out.ravel(), (rows.ravel(), columns.ravel()))).tocoo()
        component, slot = np.divmod(summed.row, len(slots))
        return summed.data, (space.size * component + slots[slot]).astype(np.int32), summed.col

    def _on_tiles(self, transposed: bool, field: Array, pressure: Array) -> None:
        if field.dtype not in self._by_precision:
            exact = self._by_precision[np.dtype(float)]
            tables, places, weights = (each.astype(field.dtype) for each in exact)
            self._by_precision[field.dtype] = tables, places, weights
        arrays = *self._tiles, *self._by_precision[field.dtype], *self._shared
        _apply(self._threads, self._axes, transposed, *arrays, field, pressure[0])

    def add_gradient(self, pressure: Array, out: Local) -> None:
        """Add the local part of B^T pressure."""
        self._on_tiles(True, out.field, pressure)
        self._stored.multiply(pressure, out.field.reshape(1, -1))
        self._rigid.multiply(pressure, out.rigid.reshape(1, -1))

    def add_tangent(self, change: Unknowns, out: Sums) -> None:
        self.add_gradient(change.pressure, out)
        out.sources += self._stored.transpose_times(change.field.reshape(-1))
        self._on_tiles(False, change.field, out.sources)
        if change.motions.any():
            out.sources += self._rigid.transpose_times(
                self._motions.velocities(change.motions).ravel()
            )

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        self.add_tangent(state, out)
        out.sources += self.inflow


@spread_alternately
def _apply(
    slab: int,
    _slabs: int,
    axes: tuple[int, ...],
    transposed: bool,
    starts: Array,
    lines: Array,
    tables: Array,
    lane_places: Array,
    weights: Array,
    corners: Array,
    widths: Array,
    slabs: Array,
    field: Array,
    pressure: Array,
) -> None:
    """Add B field to the pressure; or, if transposed, B^T pressure to the field."""
    dimension, tiles, layers = len(axes), Tiles(starts, lines, tables), layer_count(len(axes))
    values, t, hats, sums = (
        scratch(field, (4, 3)),
        scratch(field, 3),
        scratch(field, (8, 4)),
        scratch(field, 8),
    )
    for tile in range(slabs[slab, 0], slabs[slab + 1, 0]):
        for corner in range(1 << dimension):  # differences keep their digits in single precision
            sums[corner] = (
                pressure[corners[tile, corner]] - pressure[corners[tile, 0]] if transposed else 0.0
            )
        for i in range(0 if transposed else dimension):
            evaluate_values(tiles, tile, dimension, field, i, values)
        for layer in range(layers):
            for axis in range(dimension):
                t[axis] = packed(lane_places, field)[lines[tile, axis], layer]
            hat_jets(t, widths[tile], dimension, hats)
            weight = packed(weights, field)[tile, layer]
            for i in range(dimension):
                if transposed:
                    values[layer, i] = 0
                    for corner in range(1, 1 << dimension):
                        values[layer, i] += sums[corner] * hats[corner, 1 + i]
                    values[layer, i] *= weight
                else:
                    for corner in range(1 << dimension):
                        sums[corner] += weight * values[layer, i] * hats[corner, 1 + i]
        for i in range(dimension if transposed else 0):
            integrate_values(tiles, tile, dimension, values, i, field)
        for corner in range(0 if transposed else 1 << dimension):
            pressure[corners[tile, corner]] += total(sums[corner])


@spread
def _couple(
    piece: int,
    pieces: int,
    polynomials: Array,
    lines: Array,
    packets: Packets,
    widths: Array,
    weights: Array,
    direction: Array,
    out: Array,
) -> None:
    """Fill out[cell, component, spline, corner]."""
    dimension, splines, hats = out.shape[1], scratch(out, (27, 4)), scratch(out, (8, 4))
    sums, count = scratch(out, (3, 27, 8)), out.shape[2]
    for cell in range(*share_of(len(out), piece, pieces)):
        for packet in range(packets.first[cell], packets.first[cell + 1]):
            places, is_first = packed(packets.places, out)[packet], packet == packets.first[cell]
            spline_jets(polynomials, lines[cell], places, dimension, splines)
            hat_jets(places, widths[cell], dimension, hats)
            for i in range(dimension):
                for corner in range(1 << dimension):
                    flux = direction[0] * hats[corner, 1 + i] + direction[1 + i] * hats[corner, 0]
                    flux *= packed(weights, out)[packet]
                    for spline in range(count):
                        term = flux * splines[spline, 0]
                        sums[i, spline, corner] = (
                            term if is_first else sums[i, spline, corner] + term
                        )
        for i in range(dimension):
            for spline in range(count):
                for corner in range(1 << dimension):
                    out[cell, i, spline, corner] = total(sums[i, spline, corner])
