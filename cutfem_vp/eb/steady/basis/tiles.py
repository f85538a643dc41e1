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
def _along_z(tiles: Tiles, tile: int, kind: int, planes: Packed, layer: int) -> Lanes:
    """A layer of values (`kind` 0) or of slopes (1), from a square for each plane of splines."""
    first, table = layer // 2, tiles.tables[tiles.lines[tile, 2], kind, 0]
    value = table[SIDE * layer + first] * planes[first]
    for plane in range(first + 1, first + 3):
        value += table[SIDE * layer + plane] * planes[plane]
    return value


@lane_helper
def _back_along_z(
    tiles: Tiles, tile: int, kind: int, layer: int, flux: Lanes, planes: Packed
) -> None:
    """The transpose of `_along_z`, added to the planes."""
    table = tiles.tables[tiles.lines[tile, 2], kind, 0]
    for plane in range(layer // 2, layer // 2 + 3):
        planes[plane] += table[SIDE * layer + plane] * flux


@lane_helper
def evaluate_tile(
    tiles: Tiles, tile: int, dimension: int, field: Array, component: int, jets: Packed
) -> None:
    """Contract one component's coefficients with the splines along y, then x, then z.

    The axis that needs no shuffles comes last, when there are most terms.
    """
    table, planes = packed(tiles.tables, field), scratch(field, (3, 4))
    x, y = table[tiles.lines[tile, 0]], table[tiles.lines[tile, 1]]
    for plane in range(layer_count(dimension)):
        square = get_square(field, component, tiles.starts, tile, plane)
        line = _across(y[0], 1, square)
        planes[0, plane], planes[1, plane] = _across(x[0], 0, line), _across(x[1], 0, line)
        planes[2, plane] = _across(x[0], 0, _across(y[1], 1, square))
    for layer in range(layer_count(dimension)):
        jet = jets[layer, component]
        for k in range(3):
            jet[k] = _along_z(tiles, tile, 0, planes[k], layer) if dimension == 3 else planes[k, 0]
        if dimension == 3:
            jet[3] = _along_z(tiles, tile, 1, planes[0], layer)


@lane_helper
def evaluate_values(
    tiles: Tiles, tile: int, dimension: int, field: Array, component: int, values: Packed
) -> None:
    """The same without the gradient: values[layer, component]."""
    table, planes = packed(tiles.tables, field), scratch(field, 4)
    x, y = table[tiles.lines[tile, 0], 0], table[tiles.lines[tile, 1], 0]
    for plane in range(layer_count(dimension)):
        square = get_square(field, component, tiles.starts, tile, plane)
        planes[plane] = _across(x, 0, _across(y, 1, square))
    for layer in range(layer_count(dimension)):
        values[layer, component] = (
            _along_z(tiles, tile, 0, planes, layer) if dimension == 3 else planes[0]
        )


@lane_helper
def integrate_tile(
    tiles: Tiles, tile: int, dimension: int, fluxes: Packed, component: int, field: Array
) -> None:
    """The transpose of `evaluate_tile`, added to the field."""
    table, planes = packed(tiles.tables, field), scratch(field, (3, 4))
    x, y = table[tiles.lines[tile, 0]], table[tiles.lines[tile, 1]]
    for k in range(3):
        for plane in range(layer_count(dimension)):
            planes[k, plane] = zero(field) if dimension == 3 else fluxes[0, component, k]
    for layer in range(SIDE if dimension == 3 else 0):
        for k in range(4):
            _back_along_z(tiles, tile, k // 3, layer, fluxes[layer, component, k], planes[k % 3])
    for plane in range(layer_count(dimension)):
        planes[0, plane] = _both_back_across(x, 0, planes[0, plane], planes[1, plane])
        planes[2, plane] = back_across(x[0], 0, planes[2, plane])
    for plane in range(
        layer_count(dimension)
    ):  # short loops are unrolled, and their chains overlap
        planes[0, plane] = _both_back_across(y, 1, planes[0, plane], planes[2, plane])
    for plane in range(layer_count(dimension)):
        add_square(field, component, tiles.starts, tile, plane, planes[0, plane])


@lane_helper
def integrate_values(
    tiles: Tiles, tile: int, dimension: int, values: Packed, component: int, field: Array
) -> None:
    """The transpose of `evaluate_values`, added to the field."""
    table, planes = packed(tiles.tables, field), scratch(field, 4)
    x, y = table[tiles.lines[tile, 0], 0], table[tiles.lines[tile, 1], 0]
    for plane in range(layer_count(dimension)):
        planes[plane] = zero(field) if dimension == 3 else values[0, component]
    for layer in range(SIDE if dimension == 3 else 0):
        _back_along_z(tiles, tile, 0, layer, values[layer, component], planes)
    for plane in range(layer_count(dimension)):
        square = back_across(y, 1, back_across(x, 0, planes[plane]))
        add_square(field, component, tiles.starts, tile, plane, square)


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
