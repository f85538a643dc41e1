"""Single cells with quadrature points of their own, in packets that hold one point in each lane."""

from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.simd.kernels import kernel, lane_helper
from cutfem_vp.eb.simd.lanes import Packed, packed, scratch, total
from cutfem_vp.eb.simd.threads import share_of, spread
from cutfem_vp.eb.steady.basis.spaces import Space


class Cells(NamedTuple):
    tiles: Array
    starts: Array
    """[cell, row]: the first slot of each of its rows of three splines along x."""
    lines: Array
    """[cell, axis]: its rows of the grid's polynomials, for x, y and z."""

    def part(self, which: slice | Array) -> "Cells":
        return Cells(*(array[which] for array in self))

    def slots(self) -> Array:
        """[cell, spline], x varying fastest."""
        return (self.starts[..., None] + np.arange(3)).reshape(-1, 3 * self.starts.shape[1])


def cells_of(space: Space, tiles: Array, offsets: Array) -> Cells:
    """`offsets` are 0 or 1 along each axis of the tile."""
    grid = space.grid
    flat = ((0, 0), (0, 3 - grid.dimension))
    rows = np.pad(offsets, flat)[:, None] + np.pad(corners(grid.dimension, 3)[::3], flat)
    starts = space.starts[tiles[:, None], rows[..., 2], rows[..., 1]] + rows[..., 0]
    lines = np.pad(2 * grid.lines[tiles] + offsets, flat, constant_values=len(grid.polynomials) - 1)
    return Cells(tiles, starts.astype(np.uint32), lines)


class Packets(NamedTuple):
    first: Array
    """Each cell's first packet, and one past the last cell's last."""
    places: Array
    """[packet, axis, lane]: coordinates within the tile, from 0 to 1."""


@lane_helper
def spline_count(dimension: int) -> int:
    return 27 if dimension == 3 else 9


@lane_helper
def _write_factors(
    polynomials: Array, lines: Array, places: Packed, dimension: int, out: Packed
) -> None:
    """Fill out[axis, derivative, spline]."""
    for axis in range(3):
        t, line = places[min(axis, dimension - 1)], lines[axis]
        for derivative in range(2):
            for spline in range(3):
                c = polynomials[line, derivative, spline]
                out[axis, derivative, spline] = c[0] + t * (c[1] + t * c[2])


@lane_helper
def spline_jets(
    polynomials: Array, lines: Array, places: Packed, dimension: int, jets: Packed
) -> None:
    """Fill jets[spline] with the value and gradient of each of a cell's splines."""
    factors = scratch(polynomials, (3, 2, 3))
    _write_factors(polynomials, lines, places, dimension, factors)
    x, y, z = factors[0], factors[1], factors[2]
    for spline in range(spline_count(dimension)):
        a, b, c = spline % 3, spline // 3 % 3, spline // 9
        jets[spline, 0] = x[0, a] * y[0, b] * z[0, c]
        jets[spline, 1] = x[1, a] * y[0, b] * z[0, c]
        jets[spline, 2] = x[0, a] * y[1, b] * z[0, c]
        if dimension == 3:
            jets[spline, 3] = x[0, a] * y[0, b] * z[1, c]


@spread
def evaluate_cells(
    piece: int,
    pieces: int,
    polynomials: Array,
    cells: Cells,
    packets: Packets,
    field: Array,
    jets: Array,
) -> None:
    dimension, factors = packets.places.shape[1], scratch(field, (3, 2, 3))
    x, y, z = factors[0], factors[1], factors[2]
    for cell in range(*share_of(len(cells.tiles), piece, pieces)):
        for packet in range(packets.first[cell], packets.first[cell + 1]):
            places = packed(packets.places, field)[packet]
            _write_factors(polynomials, cells.lines[cell], places, dimension, factors)
            for i in range(len(field)):
                value = along_x = along_y = along_z = 0 * x[0, 0]
                for row in range(cells.starts.shape[1]):
                    at, b, c = cells.starts[cell, row], row % 3, row // 3
                    u, v, w = field[i, at], field[i, at + 1], field[i, at + 2]
                    line = u * x[0, 0] + v * x[0, 1] + w * x[0, 2]
                    across = y[0, b] * z[0, c]
                    value += across * line
                    along_x += across * (u * x[1, 0] + v * x[1, 1] + w * x[1, 2])
                    along_y += y[1, b] * z[0, c] * line
                    along_z += y[0, b] * z[1, c] * line
                jet = packed(jets, field)[packet, i]
                jet[0], jet[1], jet[2] = value, along_x, along_y
                if dimension == 3:
                    jet[3] = along_z


@spread
def integrate_cells(
    piece: int,
    pieces: int,
    polynomials: Array,
    cells: Cells,
    packets: Packets,
    fluxes: Array,
    out: Array,
) -> None:
    """Fill out[cell, component, spline], the transpose of `evaluate_cells` before it is summed."""
    dimension, factors = packets.places.shape[1], scratch(out, (3, 2, 3))
    x, y, z, sums = factors[0], factors[1], factors[2], scratch(out, (3, 27))
    for cell in range(*share_of(len(out), piece, pieces)):
        for entry in range(81):
            sums[0, entry] = 0
        for packet in range(packets.first[cell], packets.first[cell + 1]):
            places = packed(packets.places, out)[packet]
            _write_factors(polynomials, cells.lines[cell], places, dimension, factors)
            for i in range(out.shape[1]):
                flux = packed(fluxes, out)[packet, i]
                for row in range(cells.starts.shape[1]):
                    b, c = row % 3, row // 3
                    line = z[0, c] * (y[0, b] * flux[0] + y[1, b] * flux[2])
                    if dimension == 3:
                        line += y[0, b] * z[1, c] * flux[3]
                    slope = y[0, b] * z[0, c] * flux[1]
                    for a in range(3):
                        sums[i, 3 * row + a] += x[0, a] * line + x[1, a] * slope
        for i in range(out.shape[1]):
            for spline in range(out.shape[2]):
                out[cell, i, spline] = total(sums[i, spline])


@kernel
def add_cell_vectors(starts: Array, vectors: Array, field: Array) -> None:
    for cell in range(len(vectors)):
        for i in range(len(field)):
            for spline in range(vectors.shape[2]):
                field[i, starts[cell, spline // 3] + spline % 3] += vectors[cell, i, spline]


@kernel
def evaluate_points(
    polynomials: Array, cells: Cells, places: Array, field: Array, jets: Array
) -> None:
    """Fill jets[point], for points that each have a cell of their own and places[point, 3]."""
    factors = np.empty((3, 2, 3))
    x, y, z = factors[0], factors[1], factors[2]
    for point in range(len(places)):
        for axis in range(3):
            c, t = polynomials[cells.lines[point, axis]], places[point, axis]
            for order in range(2):
                for a in range(3):
                    factors[axis, order, a] = c[order, a, 0] + t * (
                        c[order, a, 1] + t * c[order, a, 2]
                    )
        for i in range(len(field)):
            value = along_x = along_y = along_z = 0.0
            for row in range(cells.starts.shape[1]):
                j, k, line, slope = row % 3, row // 3, 0.0, 0.0
                for a in range(3):
                    coefficient = field[i, cells.starts[point, row] + a]
                    line, slope = line + x[0, a] * coefficient, slope + x[1, a] * coefficient
                value += z[0, k] * y[0, j] * line
                along_x += z[0, k] * y[0, j] * slope
                along_y += z[0, k] * y[1, j] * line
                along_z += z[1, k] * y[0, j] * line
            jets[point, i, 0], jets[point, i, 1], jets[point, i, 2] = value, along_x, along_y
            if jets.shape[2] == 4:
                jets[point, i, 3] = along_z
