"""The velocity operator of one grid: matrix-free on whole tiles, a sparse matrix on cut cells."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, prefetch, scratch
from cutfem_vp.eb.simd.threads import spread_alternately
from cutfem_vp.eb.steady.basis.cells import Cells
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.basis.tiles import Tiles, evaluate_tile, integrate_tile, layer_count
from cutfem_vp.eb.steady.operator.cut_matrix import Blocks, CutMatrix, add_row_diagonals, apply_rows
from cutfem_vp.eb.steady.operator.moduli import MODULI, part_starts, response, write_moduli
from cutfem_vp.eb.steady.operator.slabs import deal_slabs
from cutfem_vp.eb.steady.operator.tangent import Tangent, has_inertia, respond, wall_packet

_NANOSECONDS = {2: (25, 30), 3: (400, 300)}
"""Roughly, to apply a tile and a cut cell."""
_TILES_IN_CACHE = 500
"""With fewer, and in 2D, asking for memory ahead costs more than it gains."""


class Operator:
    """`whole` lists the tiles in the order of the tangent's packets. Fields have its precision."""

    def __init__(
        self, space: Space, components: int, whole: Array, cut: Cells, tangent: Tangent
    ) -> None:
        self.space, self.components, self.whole, self.cut = space, components, whole, cut
        self.tangent, self.dtype, grid = tangent, tangent.viscous.dtype, space.grid
        self.form = tuple(range(grid.dimension)), tuple(range(components))
        """Their lengths tell a kernel the dimension and the components at compile time."""
        order = np.argsort(whole)
        tiles, tables = whole[order], grid.kernel_tables(grid.collocation, self.dtype)
        self.tiles = Tiles(space.starts[tiles], grid.lines[tiles], tables)
        """In the order of the field's memory, in which `first_packets` is too."""
        self.first_packets = grid.layers * order
        self._squares = self.tiles._replace(
            tables=grid.kernel_tables(grid.collocation**2, self.dtype)
        )
        costs = list(zip((tiles, cut.tiles), _NANOSECONDS[grid.dimension], strict=True))
        self.threads, slabs = deal_slabs(grid, costs)
        form = grid.dimension, components, not has_inertia(tangent)
        self.cut_matrix = CutMatrix(cut.slots(), slabs[:, 1], form, self.dtype)
        slabs[:, 1] = self.cut_matrix.slabs
        self._plan = self.first_packets, self.cut_matrix.blocks, slabs

    def zeros(self) -> Array:
        return self.space.zeros(self.components, self.dtype)

    def add_local(self, field: Array, out: Array) -> None:
        """Add the local part of A field to `out`. The hanging coefficients must be filled in."""
        _apply(self.threads, *self.form, self.tangent, *self.tiles, *self._plan, field, out)

    def add_condensed(self, field: Array, out: Array) -> None:
        """The same between the unknowns alone."""
        self.add_local(self.space.constrain(field), out)
        self.space.condense(out)

    def local_diagonal(self) -> Array:
        """Close to the diagonal over the slots: whole tiles leave out products of unlike slopes.

        In cut cells it is raised where convection outweighs it.
        Assembling passes hanging entries on by their weights, not their squares, and so bounds A.
        """
        return self._diagonal(self._plan)

    def tile_diagonal(self) -> Array:
        """The whole tiles' part of it."""
        packets, blocks, slabs = self._plan
        return self._diagonal((packets, blocks, slabs * [1, 0]))

    def _diagonal(self, plan: tuple[Array, Blocks, Array]) -> Array:
        out = self.zeros()
        _add_diagonal(self.threads, *self.form, self.tangent, *self._squares, *plan, out)
        return out

    def tile_matrices(self) -> Array:
        """[test component, trial unknown, tile, test spline], by applying copies of each tile."""
        count, rows = len(self.whole), self.tiles.starts.shape[1:]
        splines = 4**self.space.grid.dimension
        copies = self.components * splines
        field = np.zeros((self.components, copies, count, splines), self.dtype)
        field[np.arange(copies) // splines, np.arange(copies), :, np.arange(copies) % splines] = 1
        starts = np.arange(0, field[0].size, 4, dtype=np.int32).reshape(-1, *rows)
        lines, packets = np.tile(self.tiles.lines, (copies, 1)), np.tile(self.first_packets, copies)
        slabs = np.outer(np.linspace(0, len(starts), 2), [1, 0]).astype(np.intp)
        plan, out = (packets, self.cut_matrix.blocks, slabs), np.zeros_like(field)
        flat = (each.reshape(self.components, -1) for each in (field, out))
        _apply(1, *self.form, self.tangent, starts, lines, self.tiles.tables, *plan, *flat)
        return out


@lane_helper
def _fetch_packets(values: Array, first: int, packets: int, part: int, parts: int) -> None:
    if 0 <= first < len(values):
        lines = values.strides[0] // (LANES * values.itemsize)
        count = -(-lines * packets // parts)
        for line in range(lines * first + part * count, lines * first + (part + 1) * count):
            prefetch(values, LANES * line)


@lane_helper
def _fetch_part(tangent: Tangent, first: int, packets: int, part: int, parts: int) -> None:
    """Ask for the next tile's tangent bit by bit, so that memory works while the core does."""
    _fetch_packets(tangent.viscous, first, packets, part, parts)
    _fetch_packets(tangent.walls, wall_packet(tangent, first), packets, part, parts)
    _fetch_packets(tangent.transport, first, packets, part, parts)
    _fetch_packets(tangent.diffusion, first, packets, part, parts)


@lane_helper
def _fetch_rows(starts: Array, tile: int, field: Array) -> None:
    """A field is read in more rows at once than the processor follows. Each tile asks for two."""
    ahead, plane = min(tile + 8, len(starts) - 1), tile // 2 % starts.shape[1]
    for row in range(2 * (tile % 2), 2 * (tile % 2) + 2):
        for component in range(len(field)):
            prefetch(field, component * field.shape[1] + starts[ahead, plane, row])


@spread_alternately
def _apply(
    slab: int,
    _slabs: int,
    axes: tuple[int, ...],
    parts: tuple[int, ...],
    tangent: Tangent,
    starts: Array,
    lines: Array,
    tables: Array,
    packets: Array,
    blocks: Blocks,
    slabs: Array,
    field: Array,
    out: Array,
) -> None:
    dimension, components, jets = len(axes), len(parts), scratch(field, (4, 3, 4))
    tiles, layers = Tiles(starts, lines, tables), layer_count(dimension)
    fetches = dimension == 3 and len(starts) > _TILES_IN_CACHE
    for tile in range(slabs[slab, 0], slabs[slab + 1, 0]):
        upcoming = packets[min(tile + 1, len(packets) - 1)]
        if fetches:
            _fetch_rows(starts, tile, field)
            _fetch_rows(starts, tile, out)
        for component in range(components):
            if fetches:
                _fetch_part(tangent, upcoming, layers, component, 2 * components)
            evaluate_tile(tiles, tile, dimension, field, component, jets)
        for layer in range(layers):
            respond(tangent, packets[tile] + layer, dimension, components, jets[layer])
        for component in range(components):
            if fetches:
                _fetch_part(tangent, upcoming, layers, components + component, 2 * components)
            integrate_tile(tiles, tile, dimension, jets, component, out)
    apply_rows(blocks, slabs[slab:, 1], tangent.is_transposed[0], components, field, out)


@spread_alternately
def _add_diagonal(
    slab: int,
    _slabs: int,
    axes: tuple[int, ...],
    parts: tuple[int, ...],
    tangent: Tangent,
    starts: Array,
    lines: Array,
    squares: Array,
    packets: Array,
    blocks: Blocks,
    slabs: Array,
    out: Array,
) -> None:
    dimension, components, tiles = len(axes), len(parts), Tiles(starts, lines, squares)
    stiffness, moduli = scratch(out, (4, 3, 4)), scratch(out, MODULI)
    count = part_starts(components)[3]
    for tile in range(slabs[slab, 0], slabs[slab + 1, 0]):
        for layer in range(layer_count(dimension)):
            write_moduli(tangent, packets[tile] + layer, dimension, components, count, moduli)
            for i in range(components):
                for j in range(1 + dimension):
                    stiffness[layer, i, j] = max(response(moduli, components, (i, j), (i, j)), 0)
        for i in range(components):
            integrate_tile(tiles, tile, dimension, stiffness, i, out)
    add_row_diagonals(blocks, slabs[slab, 1], slabs[slab + 1, 1], components, out)
