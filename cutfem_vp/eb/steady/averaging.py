"""A coarser grid's tangent in whole cells: volume averages of the finer grid's moduli."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, Packed, packed, scratch
from cutfem_vp.eb.simd.threads import spread, threads_for
from cutfem_vp.eb.steady.blocks import place_of
from cutfem_vp.eb.steady.moduli import MODULI, count_moduli, part_starts, write_moduli
from cutfem_vp.eb.steady.operators import Cells, Operator
from cutfem_vp.eb.steady.quadrature import gauss
from cutfem_vp.eb.steady.spaces import BLOCK, VelocitySpace
from cutfem_vp.eb.steady.splines import Splines
from cutfem_vp.eb.steady.tangent import Tangent, has_inertia


def averaged_operator(space: VelocitySpace, kinds: Array, cut: Array, like: Tangent) -> Operator:
    """With room for its values. `kinds[z, y, block]` is 1 if plain, 2 near walls, 0 if covered."""
    plain, near_walls = np.argwhere(kinds == 1), np.argwhere(kinds == 2)
    blocks = np.ascontiguousarray(np.concatenate([plain, near_walls])[:, ::-1])
    dimension, dtype = space.dimension, like.viscous.dtype
    values, transport, _, _ = part_starts(dimension)
    points, moving = 2**dimension, len(blocks) * has_inertia(like)
    tangent = Tangent(
        viscous=aligned_zeros((points * len(blocks), values, LANES), dtype),
        walls=aligned_zeros((points * len(near_walls), transport - values, LANES), dtype),
        transport=aligned_zeros((points * moving, *like.transport.shape[1:]), dtype),
        diffusion=aligned_zeros((points * moving, dimension, LANES), dtype),
        plain=points * len(plain),
        averaged=True,
    )
    return Operator(space, Cells(blocks, len(plain), cut), tangent)


def block_numbers(operator: Operator) -> Array:
    """[z, y, block]: its place among the operator's blocks."""
    space, blocks = operator.space, operator.cells.blocks
    numbers = np.zeros((*space.cell_shape[:2], space.blocks_per_row), np.intp)
    numbers[tuple(blocks.T[::-1])] = np.arange(len(blocks))
    return numbers


def values_in_cells(operator: Operator, blocks: Array, lanes: Array) -> list[tuple[Array, tuple]]:
    """Each part of an averaged tangent, and the index that picks [cell, point, ...] from it.

    The cells are given by block and lane. A part leaves out those that it has no values for.
    """
    points, picks = 2**operator.space.dimension, []
    for part in operator.tangent[:4]:
        by_block = part.reshape(len(part) // points, points, *part.shape[1:])
        skipped = len(operator.cells.blocks) - len(by_block)
        held = blocks >= skipped
        picks.append((by_block, (blocks[held] - skipped, ..., lanes[held])))
    return picks


def groups(labels: Array) -> tuple[Array, Array]:
    """Indices sorted by their label, and where each label's run starts."""
    order = np.argsort(labels, kind="stable")
    return order, np.append(np.flatnonzero(np.diff(labels[order], prepend=-1)), len(labels))


def _shares(fine: Splines, coarse: Splines, parents: Array) -> Array:
    """[cell, fine Gauss point, coarse one]: the weight of the first in the second's average."""
    places, _ = gauss(2)
    offsets = (fine.edges[:-1] - coarse.edges[parents])[:, None] + fine.widths[:, None] * places
    upper = np.clip((offsets / coarse.widths[parents, None] - places[0]) / np.ptp(places), 0, 1)
    return np.stack([1 - upper, upper], -1) * (fine.widths / coarse.widths[parents])[:, None, None]


class Averaging:
    """`parents[axis, cell]` is the coarse cell that holds a fine one."""

    def __init__(self, fine: Operator, space: VelocitySpace, parents: Array, cut: Array) -> None:
        self._fine = fine
        blocks = fine.cells.blocks
        y, z = parents[1, blocks[:, 1]], parents[2, blocks[:, 2]]
        kinds = np.zeros((*space.cell_shape[:2], space.blocks_per_row), np.int8)
        for kind, children in (1, slice(fine.cells.plain)), (2, slice(fine.cells.plain, None)):
            for end in 0, BLOCK - 1:
                x = parents[0, BLOCK * blocks[children, 0] + end] // BLOCK
                kinds[z[children], y[children], x] = kind
        self.operator = averaged_operator(space, kinds, cut, fine.tangent)

        shares = [
            _shares(line, coarse, parents[axis, : line.cells]).astype(fine.dtype)
            for axis, (line, coarse) in enumerate(zip(fine.space.axes, space.axes, strict=True))
        ]
        rows = z * space.cell_shape[1] + y
        order, bundles = groups(rows * fine.space.blocks_per_row + blocks[:, 0])
        self._plan = blocks, order, bundles, groups(rows[order[bundles[:-1]]])[1]
        self._transfer = fine.space.in_lanes(shares), parents, block_numbers(self.operator)

    def update(self) -> None:
        fine = self._fine
        threads = threads_for(3 * fine.tangent.viscous[: len(fine.cells.blocks)].size)
        _average(
            threads, fine.axes, fine.tangent, self._plan, self._transfer, self.operator.tangent
        )


@lane_helper
def _add_across(
    tangent: Tangent, first: int, y: Packed, z: Packed, dimension: int, count: int, sums: Packed
) -> None:
    """Add a block's moduli to `sums`, whose points are the coarse ones along y and z."""
    moduli, lines = scratch(sums, (4, MODULI)), 1 << (dimension - 1)
    for qx in range(2):
        for q in range(lines):
            write_moduli(tangent, first + 2 * q + qx, dimension, count, moduli[q])
        for p in range(lines):
            s0, s1 = y[0, p % 2] * z[0, p // 2], y[1, p % 2] * z[0, p // 2]
            s2, s3 = y[0, p % 2] * z[1, p // 2], y[1, p % 2] * z[1, p // 2]
            for entry in range(count):
                value = sums[p, qx, entry] + s0 * moduli[0, entry] + s1 * moduli[1, entry]
                if dimension == 3:
                    value += s2 * moduli[2, entry] + s3 * moduli[3, entry]
                sums[p, qx, entry] = value


@lane_helper
def _add_lane(source: Array, start: int, lane: int, out: Array, packet: int, home: int) -> None:
    """Add a fine cell's moduli from `start` on to a coarse cell's, in one part of its tangent."""
    for entry in range(np.uintp(out.shape[1])):
        place = np.uintp(packet), entry, np.uintp(home)
        out[place] += source[np.uintp(start) + entry, np.uintp(lane)]


@spread
def _average(
    piece: int,
    pieces: int,
    axes: tuple[int, ...],
    fine: Tangent,
    plan: tuple[Array, ...],
    transfer: tuple[Array, Array, Array],
    coarse: Tangent,
) -> None:
    """A bundle is the fine blocks that lie in one coarse row, at one place along x."""
    (blocks, order, bundles, rows), (shares, parents, numbers) = plan, transfer
    dimension, table, sums = len(axes), packed(shares, shares), scratch(shares, (4, 2, MODULI))
    points, (values, transport, diffusion, _) = 1 << dimension, part_starts(dimension)
    flows = coarse.transport.reshape(len(coarse.transport), diffusion - transport, LANES)
    merged = np.empty((MODULI, LANES), shares.dtype)
    for row in range(piece, len(rows) - 1, pieces):
        cleared = -1
        for bundle in range(rows[row], rows[row + 1]):
            children = order[bundles[bundle] : bundles[bundle + 1]]
            count = count_moduli(fine, points * children[-1], dimension)  # the last has the most
            for entry in range(count):
                for p in range(points):
                    sums[p // 2, p % 2, entry] = 0
            for child in children:
                i, j, k = place_of(blocks, child)
                _add_across(fine, points * child, table[1, j], table[2, k], dimension, count, sums)

            homes, firsts = parents[0, BLOCK * i :], numbers[parents[2, k], parents[1, j]]
            for home in range(max(homes[0] // BLOCK, cleared + 1), homes[BLOCK - 1] // BLOCK + 1):
                _clear_block(coarse, flows, points * firsts[home], points)
                cleared = home
            for p in range(points):
                x, pair = table[0, i], sums[p // 2]
                for entry in range(count):
                    value = x[0, p % 2] * pair[0, entry] + x[1, p % 2] * pair[1, entry]
                    packed(merged, shares)[entry] = value
                for lane in range(BLOCK):
                    packet, home = points * firsts[homes[lane] // BLOCK] + p, homes[lane] % BLOCK
                    _add_lane(merged, 0, lane, coarse.viscous, packet, home)
                    if count > values and packet >= coarse.plain:
                        _add_lane(merged, values, lane, coarse.walls, packet - coarse.plain, home)
                    if count > transport:
                        _add_lane(merged, transport, lane, flows, packet, home)
                        _add_lane(merged, diffusion, lane, coarse.diffusion, packet, home)


@lane_helper
def _clear_packets(part: Array, first: int, points: int) -> None:
    for packet in range(max(first, 0), min(first + points, len(part))):
        for entry in range(part.shape[1]):
            packed(part, part)[packet, entry] = 0


@lane_helper
def _clear_block(tangent: Tangent, flows: Array, first: int, points: int) -> None:
    _clear_packets(tangent.viscous, first, points)
    _clear_packets(tangent.walls, first - tangent.plain, points)
    _clear_packets(flows, first, points)
    _clear_packets(tangent.diffusion, first, points)
