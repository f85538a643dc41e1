"""Whole cells: sum factorization on a block of them at a time, one cell in each lane.

A *jet* holds a vector field's value and gradient at a point: jet[i, 0] is u_i and jet[i, 1 + j] is
du_i/dx_j. A *flux* is what multiplies a test function's jet. A block has one of either for each of
a cell's Gauss points, numbered with x fastest. `place` is the block's index along x, y and z.
The tables are zero in the last two lanes, which makes harmless whatever rotates through them.
"""

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Lanes, Packed, packed, rotated, scratch, sliding
from cutfem_vp.eb.simd.threads import share_of, spread, spread_alternately, strip_of
from cutfem_vp.eb.steady.spaces import BLOCK

type Place = tuple[int, int, int]


@lane_helper
def _combine(splines: Packed, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    return splines[0] * a + splines[1] * b + splines[2] * c


@lane_helper
def _along_x(splines: Packed, row: Lanes) -> Lanes:
    return _combine(splines, row, rotated(row, 1), rotated(row, 2))


@lane_helper
def evaluate_block(
    field: Array,
    component: int,
    tables: Array,
    place: Place,
    dimension: int,
    with_values: bool,
    jets: Packed,
) -> None:
    """Contract one component's coefficients with the splines along z, then y, then x."""
    i, j, k = place
    table, u = packed(tables, field), sliding(field, field)[component]
    x, y, z = table[0, i], table[1, j], table[2, k]
    values, slopes = scratch(field, (2, 3)), scratch(field, (2, 3))
    for row in range(3):
        a = values[0, row] = u[k, j + row, BLOCK * i]
        if dimension == 3:
            b, c = u[k + 1, j + row, BLOCK * i], u[k + 2, j + row, BLOCK * i]
            for qz in range(2):
                values[qz, row] = _combine(z[qz, 0], a, b, c)
                slopes[qz, row] = _combine(z[qz, 1], a, b, c)
    for qz in range(dimension - 1):
        value, dz = values[qz], slopes[qz]
        for qy in range(2):
            line = _combine(y[qy, 0], value[0], value[1], value[2])
            line_dy = _combine(y[qy, 1], value[0], value[1], value[2])
            line_dz = _combine(y[qy, 0], dz[0], dz[1], dz[2])
            for qx in range(2):
                jet = jets[4 * qz + 2 * qy + qx, component]
                jet[1] = _along_x(x[qx, 1], line)
                jet[2] = _along_x(x[qx, 0], line_dy)
                if dimension == 3:
                    jet[3] = _along_x(x[qx, 0], line_dz)
                if with_values:
                    jet[0] = _along_x(x[qx, 0], line)


@lane_helper
def _test(table: Packed, derivative: int, spline: int, first: Lanes, second: Lanes) -> Lanes:
    """Sum over the two Gauss points of an axis."""
    return table[0, derivative, spline] * first + table[1, derivative, spline] * second


@lane_helper
def _test_x(x: Packed, derivative: int, first: Lanes, second: Lanes) -> Lanes:
    return (
        _test(x, derivative, 0, first, second)
        + rotated(_test(x, derivative, 1, first, second), -1)
        + rotated(_test(x, derivative, 2, first, second), -2)
    )


@lane_helper
def integrate_block(
    fluxes: Packed,
    component: int,
    tables: Array,
    place: Place,
    dimension: int,
    with_values: bool,
    field: Array,
) -> None:
    """The transpose of `evaluate_block`, added to the field."""
    i, j, k = place
    table, out = packed(tables, field), sliding(field, field)[component]
    x, y, z = table[0, i], table[1, j], table[2, k]
    line, line_dy, line_dz = scratch(field, 2), scratch(field, 2), scratch(field, 2)
    value, dz = scratch(field, (2, 3)), scratch(field, (2, 3))
    for qz in range(dimension - 1):
        for qy in range(2):
            a, b = fluxes[4 * qz + 2 * qy, component], fluxes[4 * qz + 2 * qy + 1, component]
            line[qy] = _test_x(x, 1, a[1], b[1])
            line_dy[qy] = _test_x(x, 0, a[2], b[2])
            if dimension == 3:
                line_dz[qy] = _test_x(x, 0, a[3], b[3])
            if with_values:
                line[qy] += _test_x(x, 0, a[0], b[0])
        for row in range(3):
            value[qz, row] = _test(y, 0, row, line[0], line[1])
            value[qz, row] += _test(y, 1, row, line_dy[0], line_dy[1])
            dz[qz, row] = _test(y, 0, row, line_dz[0], line_dz[1])
    for row in range(3):
        if dimension == 2:
            out[0, j + row, BLOCK * i] += value[0, row]
            continue
        for layer in range(3):
            from_values = _test(z, 0, layer, value[0, row], value[1, row])
            from_slopes = _test(z, 1, layer, dz[0, row], dz[1, row])
            out[k + layer, j + row, BLOCK * i] += from_values + from_slopes


@lane_helper
def place_of(places: Array, index: int) -> Place:
    return places[index, 0], places[index, 1], places[index, 2]


@spread
def evaluate_blocks(
    piece: int, pieces: int, field: Array, tables: Array, places: Array, jets: Array
) -> None:
    """Fill jets[block, Gauss point]."""
    for block in range(*share_of(len(places), piece, pieces)):
        place, out = place_of(places, block), packed(jets, field)[block]
        for component in range(len(field)):
            evaluate_block(field, component, tables, place, len(field), True, out)


@spread_alternately
def integrate_blocks(
    piece: int, pieces: int, fluxes: Array, tables: Array, places: Array, field: Array
) -> None:
    low, high = strip_of(places[:, 1], piece, pieces)
    for block in range(len(places)):
        place, flux = place_of(places, block), packed(fluxes, field)[block]
        if low <= place[1] < high:
            for component in range(len(field)):
                integrate_block(flux, component, tables, place, len(field), True, field)
