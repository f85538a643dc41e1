"""A coarser grid's tangent in whole tiles: each fine point adds to the nearest coarse ones."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, Packed, packed, scratch, zero
from cutfem_vp.eb.simd.squares import SIDE
from cutfem_vp.eb.simd.threads import spread, threads_for
from cutfem_vp.eb.steady.basis.grid import Grid
from cutfem_vp.eb.steady.basis.tiles import back_across, layer_count
from cutfem_vp.eb.steady.operator.moduli import (
    MODULI,
    PARTS,
    count_moduli,
    part_starts,
    write_moduli,
)
from cutfem_vp.eb.steady.operator.stiffness import Operator
from cutfem_vp.eb.steady.operator.tangent import AveragedTangent, Tangent, has_inertia, wall_packet


def groups(labels: Array) -> tuple[Array, Array]:
    """Indices sorted by their label, and where each label's run starts."""
    order = np.argsort(labels, kind="stable")
    return order, np.append(np.flatnonzero(np.diff(labels[order], prepend=-1)), len(labels))


def _weights(fine: Grid, coarse: Grid, lines: Array) -> Array:
    """[fine line, Gauss point, that of `lines`]: linear between the two of each coarse cell."""
    low, middle, high = coarse.knots[lines, 2:5, None].swapaxes(0, 1)
    positions = fine.knots[:, 2:3] + (fine.knots[:, 4:5] - fine.knots[:, 2:3]) * fine.gauss_places
    first = 2 * (positions > middle)
    before, after = (
        np.take_along_axis(coarse.gauss_places[lines], first + i, axis=1) for i in (0, 1)
    )
    rising = (((positions - low) / (high - low) - before) / (after - before)).clip(0, 1)[..., None]
    return (1 - rising) * np.eye(SIDE)[first] + rising * np.eye(SIDE)[first + 1]


class Averaging:
    """`homes` is the coarse tile that holds each fine one."""

    def __init__(self, fine: Operator, coarse: Grid, homes: Array) -> None:
        self._fine, grid, components = fine, fine.space.grid, fine.components
        plain = (len(fine.tangent.viscous) - len(fine.tangent.walls)) // grid.layers
        near_walls = np.zeros(len(coarse), bool)
        near_walls[homes[fine.whole[plain:]]] = True
        order, starts = groups(
            (np.arange(len(coarse)) + len(coarse) * near_walls)[homes[fine.whole]]
        )
        self.whole = homes[fine.whole[order[starts[:-1]]]]

        values, transport, _, _ = PARTS[components - 2]
        count, like = grid.layers * len(self.whole), fine.tangent
        moving = count * has_inertia(like)
        self.tangent = AveragedTangent(
            viscous=aligned_zeros((count, values, LANES), fine.dtype),
            walls=aligned_zeros(
                (grid.layers * near_walls.sum(), transport - values, LANES), fine.dtype
            ),
            transport=aligned_zeros((moving, *like.transport.shape[1:]), fine.dtype),
            diffusion=aligned_zeros((moving, components, LANES), fine.dtype),
            is_transposed=like.is_transposed,
        )

        # A line has one table for its tiles that are merged, and one for those that are not.
        is_merged = (coarse.widths[homes] > 1.000001 * grid.widths).any(axis=1)
        parent_lines = np.zeros(len(grid.knots), np.intp)
        parent_lines[grid.lines[is_merged]] = coarse.lines[homes[is_merged]]
        weights = np.stack(
            np.broadcast_arrays(np.eye(SIDE), _weights(grid, coarse, parent_lines)), axis=1
        )
        tables = grid.kernel_tables(weights, fine.dtype).reshape(-1, SIDE, LANES)
        self._plan = order, starts, (2 * grid.lines + is_merged[:, None])[fine.whole], tables

    def update(self) -> None:
        fine = self._fine
        threads = threads_for(300 * fine.space.grid.layers * len(fine.whole))
        _average(threads, *fine.form, fine.tangent, *self._plan, self.tangent)


@lane_helper
def _store(sums: Packed, start: int, part: Array, packet: int) -> None:
    if 0 <= packet < len(part):
        for entry in range(part.shape[1]):
            packed(part, part)[packet, entry] = sums[start + entry]


@spread
def _average(
    piece: int,
    pieces: int,
    axes: tuple[int, ...],
    parts: tuple[int, ...],
    fine: Tangent,
    order: Array,
    starts: Array,
    lines: Array,
    tables: Array,
    coarse: AveragedTangent,
) -> None:
    dimension, components, layers, table = (
        len(axes),
        len(parts),
        layer_count(len(axes)),
        packed(tables, tables),
    )
    moduli, sums = scratch(tables, (4, MODULI)), scratch(tables, (4, MODULI))
    values, transport, diffusion, _ = part_starts(components)
    flows = coarse.transport.reshape(len(coarse.transport), diffusion - transport, LANES)
    for tile in range(piece, len(starts) - 1, pieces):
        for layer in range(layers):
            for entry in range(count_moduli(coarse, layers * tile, components)):
                sums[layer, entry] = 0
        for turn in range(starts[tile], starts[tile + 1]):
            child = order[turn]
            count, x, y = (
                count_moduli(fine, layers * child, components),
                table[lines[child, 0]],
                table[lines[child, 1]],
            )
            for layer in range(layers):
                write_moduli(
                    fine, layers * child + layer, dimension, components, count, moduli[layer]
                )
            for layer in range(layers):
                z = tables[lines[child, dimension - 1], 0, layer::SIDE]
                if dimension == 3 and z[0] + z[1] + z[2] + z[3] == 0:
                    continue
                for entry in range(count):
                    square = moduli[0, entry] if dimension == 2 else zero(tables)
                    for below in range(layers if dimension == 3 else 0):
                        square += z[below] * moduli[below, entry]
                    sums[layer, entry] += back_across(y, 1, back_across(x, 0, square))
        for layer in range(layers):
            packet = layers * tile + layer
            _store(sums[layer], 0, coarse.viscous, packet)
            _store(sums[layer], values, coarse.walls, wall_packet(coarse, packet))
            _store(sums[layer], transport, flows, packet)
            _store(sums[layer], diffusion, coarse.diffusion, packet)
