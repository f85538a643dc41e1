"""Lanes as a square of four by four, with x varying fastest: moving within it, loading, storing."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cutfem_vp.eb.simd.lanes import LANES, LanesType, shuffle

SIDE = 4


@intrinsic(prefer_literal=True)
def rolled(_context: Any, value: Any, axis: Any, by: Any) -> Any:
    """Each lane gets the value of the one `by` further along axis 0 or 1, wrapping round."""
    if not isinstance(by, types.IntegerLiteral):
        return None
    step = by.literal_value
    along_x = [lane - lane % SIDE + (lane + step) % SIDE for lane in range(LANES)]
    along_y = [(lane + SIDE * step) % LANES for lane in range(LANES)]

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector, which, _ = arguments
        choices = [shuffle(builder, vector, vector, picks) for picks in (along_x, along_y)]
        return builder.select(builder.icmp_signed("==", which, which.type(0)), *choices)

    return value(value, types.intp, by), build


def _row_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Of field[component, starts[tile, layer, row]], for each row."""
    field, starts = (
        context.make_array(signature.args[at])(context, builder, arguments[at]) for at in (0, 2)
    )
    _, component, _, tile, layer = arguments[:5]
    word, row = component.type, ir.VectorType(context.get_data_type(signature.args[0].dtype), SIDE)
    origin = builder.gep(
        field.data, [builder.mul(component, builder.extract_value(field.shape, 1))]
    )
    square = builder.add(builder.mul(tile, builder.extract_value(starts.shape, 1)), layer)
    first = builder.gep(starts.data, [builder.mul(square, word(SIDE))])
    offsets = [builder.sext(builder.load(builder.gep(first, [word(i)])), word) for i in range(SIDE)]
    return [builder.bitcast(builder.gep(origin, [each]), row.as_pointer()) for each in offsets]


def _pick(builder: Any, first: Any, second: Any, picks: range) -> Any:
    return builder.shuffle_vector(
        first, second, ir.VectorType(ir.IntType(32), len(picks))([*picks])
    )


@intrinsic
def get_square(
    _context: Any, field: Any, _component: Any, starts: Any, _tile: Any, _layer: Any
) -> Any:
    """Four rows of four entries of field[component], which begin at starts[tile, layer, row]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _row_addresses(context, builder, signature, arguments)
        a, b, c, d = (builder.load(address, align=4) for address in addresses)
        halves = _pick(builder, a, b, range(2 * SIDE)), _pick(builder, c, d, range(2 * SIDE))
        return _pick(builder, *halves, range(LANES))

    return LanesType(field.dtype)(field, types.intp, starts, types.intp, types.intp), build


@intrinsic
def add_square(
    _context: Any, field: Any, _component: Any, starts: Any, _tile: Any, _layer: Any, value: Any
) -> Any:
    """Add to the entries that `get_square` reads."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        square = arguments[5]
        for row, address in enumerate(_row_addresses(context, builder, signature, arguments)):
            part = _pick(builder, square, square, range(SIDE * row, SIDE * (row + 1)))
            builder.store(builder.fadd(builder.load(address, align=4), part), address, align=4)
        return context.get_dummy_value()

    return types.void(field, types.intp, starts, types.intp, types.intp, value), build
