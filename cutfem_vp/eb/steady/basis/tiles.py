"""Whole tiles: sum factorization between their splines and their Gauss points, both 4 x 4 (x 4).

A *jet* holds a vector field's value and gradient at a point: jet[i, 0] is u_i and jet[i, 1 + j] is
du_i/dx_j. A *flux* is what multiplies a test function's jet. A tile has one of either for each
layer. `Tiles.tables` are the grid's `kernel_tables` of values and slopes.
"""

from typing import NamedTuple

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import Lanes, Packed, packed, scratch, zero
from cutfem_vp.eb.simd.squares import SIDE, add_square, get_square, rolled
from cutfem_vp.eb.simd.threads import share_of, spread


class Tiles(NamedTuple):
    starts: Array
    """[tile, layer, row]: as in `Space`."""
    lines: Array
    """[tile, axis]."""
    tables: Array


@lane_helper
def layer_count(dimension: int) -> int:
    return SIDE if dimension == 3 else 1


@lane_helper
def _across(matrix: Packed, axis: int, square: Lanes) -> Lanes:
    """A matrix times a square, along x or y."""
    product = matrix[0] * square + matrix[1] * rolled(square, axis, 1)
    return product + matrix[2] * rolled(square, axis, 2) + matrix[3] * rolled(square, axis, 3)


@lane_helper
def back_across(matrix: Packed, axis: int, square: Lanes) -> Lanes:
    """The transpose of `_across`."""
    product = matrix[0] * square + rolled(matrix[1] * square, axis, -1)
    return product + rolled(matrix[2] * square, axis, -2) + rolled(matrix[3] * square, axis, -3)


@lane_helper
def _both_back_across(matrices: Packed, axis: int, values: Lanes, slopes: Lanes) -> Lanes:
    first, second = matrices[0], matrices[1]
    return (
        first[0] * values
        + second[0] * slopes
        + rolled(first[1] * values + second[1] * slopes, axis, -1)
        + rolled(first[2] * values + second[2] * slopes, axis, -2)
        + rolled(first[3] * values + second[3] * slopes, axis, -3)
    )


@lane_helper
def _along_z(
    tiles: Tiles, tile: int, dimension: int, field: Array, component: int, out: Packed
) -> None:
    """Fill out[layer] with the squares of coefficients of the value, and of the slope along z."""
    if dimension == 2:
        out[0, 0], out[0, 1] = get_square(field, component, tiles.starts, tile, 0), 0
        return
    line, squares = tiles.lines[tile, 2], scratch(field, 4)
    for layer in range(SIDE):
        squares[layer] = get_square(field, component, tiles.starts, tile, layer)
    for layer in range(SIDE):
        for kind in range(2):
            value = zero(field)
            for spline in range(layer // 2, layer // 2 + 3):
                value += tiles.tables[line, kind, 0, SIDE * layer + spline] * squares[spline]
            out[layer, kind] = value


@lane_helper
def evaluate_tile(
    tiles: Tiles, tile: int, dimension: int, field: Array, component: int, jets: Packed
) -> None:
    """Contract one component's coefficients with the splines along z, then y, then x."""
    table, squares = packed(tiles.tables, field), scratch(field, (4, 2))
    x, y = table[tiles.lines[tile, 0]], table[tiles.lines[tile, 1]]
    _along_z(tiles, tile, dimension, field, component, squares)
    for layer in range(layer_count(dimension)):
        jet, line = jets[layer, component], _across(y[0], 1, squares[layer, 0])
        jet[0], jet[1] = _across(x[0], 0, line), _across(x[1], 0, line)
        jet[2] = _across(x[0], 0, _across(y[1], 1, squares[layer, 0]))
        if dimension == 3:
            jet[3] = _across(x[0], 0, _across(y[0], 1, squares[layer, 1]))


@lane_helper
def evaluate_values(
    tiles: Tiles, tile: int, dimension: int, field: Array, component: int, values: Packed
) -> None:
    """The same without the gradient: values[layer, component]."""
    table, squares = packed(tiles.tables, field), scratch(field, (4, 2))
    x, y = table[tiles.lines[tile, 0], 0], table[tiles.lines[tile, 1], 0]
    _along_z(tiles, tile, dimension, field, component, squares)
    for layer in range(layer_count(dimension)):
        values[layer, component] = _across(x, 0, _across(y, 1, squares[layer, 0]))


@lane_helper
def _back_along_z(
    tiles: Tiles,
    tile: int,
    dimension: int,
    kinds: int,
    squares: Packed,
    component: int,
    field: Array,
) -> None:
    if dimension == 2:
        add_square(field, component, tiles.starts, tile, 0, squares[0, 0])
        return
    line = tiles.lines[tile, 2]
    for spline in range(SIDE):
        value = zero(field)
        for layer in range(2 * (spline // 3), 2 + 2 * min(spline, 1)):
            for kind in range(kinds):
                value += tiles.tables[line, kind, 0, SIDE * layer + spline] * squares[layer, kind]
        add_square(field, component, tiles.starts, tile, spline, value)


@lane_helper
def integrate_tile(
    tiles: Tiles, tile: int, dimension: int, fluxes: Packed, component: int, field: Array
) -> None:
    """The transpose of `evaluate_tile`, added to the field."""
    table, squares = packed(tiles.tables, field), scratch(field, (4, 2))
    x, y = table[tiles.lines[tile, 0]], table[tiles.lines[tile, 1]]
    for layer in range(layer_count(dimension)):
        flux = fluxes[layer, component]
        line = _both_back_across(x, 0, flux[0], flux[1])
        squares[layer, 0] = _both_back_across(y, 1, line, back_across(x[0], 0, flux[2]))
        if dimension == 3:
            squares[layer, 1] = back_across(y[0], 1, back_across(x[0], 0, flux[3]))
    _back_along_z(tiles, tile, dimension, 2, squares, component, field)


@lane_helper
def integrate_values(
    tiles: Tiles, tile: int, dimension: int, values: Packed, component: int, field: Array
) -> None:
    """The transpose of `evaluate_values`, added to the field."""
    table, squares = packed(tiles.tables, field), scratch(field, (4, 2))
    x, y = table[tiles.lines[tile, 0], 0], table[tiles.lines[tile, 1], 0]
    for layer in range(layer_count(dimension)):
        squares[layer, 0] = back_across(y, 1, back_across(x, 0, values[layer, component]))
    _back_along_z(tiles, tile, dimension, 1, squares, component, field)


@spread
def evaluate_tiles(piece: int, pieces: int, tiles: Tiles, field: Array, jets: Array) -> None:
    """Fill jets[tile, layer]."""
    for tile in range(*share_of(len(jets), piece, pieces)):
        for component in range(len(field)):
            out = packed(jets, field)[tile]
            evaluate_tile(tiles, tile, tiles.lines.shape[1], field, component, out)


@spread
def integrate_tiles(piece: int, pieces: int, tiles: Tiles, fluxes: Array, field: Array) -> None:
    """Each thread takes whole components, so that none writes where another does."""
    for component in range(piece, len(field), pieces):
        for tile in range(len(fluxes)):
            flux = packed(fluxes, field)[tile]
            integrate_tile(tiles, tile, tiles.lines.shape[1], flux, component, field)
