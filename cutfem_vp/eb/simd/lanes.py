"""Explicit SIMD for Numba: values that hold `LANES` numbers and compute on all at once.

Numba vectorizes only long, simple loops. With these types a kernel is written as for one cell or
point, and runs on a whole vector of them, on any processor that LLVM knows.

`packed(array, like)` views an array so that indexing all its axes but the last gives `LANES`
consecutive entries, in the precision of `like`. Indexing fewer axes gives a smaller view.
`sliding(array, like)` indexes the last axis too. Neither checks bounds.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

type Lanes = Any
type Packed = Any

_FLAGS = ("contract", "reassoc", "nsz")
_INDEX = ir.IntType(32)


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


class _PackedType(types.Type):
    def __init__(self, stored: Any, dtype: Any, ndim: int) -> None:
        self.stored, self.dtype, self.ndim = stored, dtype, ndim
        super().__init__(f"packed({stored}, {dtype}, {ndim})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        scalar = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(scalar, LANES))


@register_model(_PackedType)
class _PackedModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        strides = types.UniTuple(types.intp, kind.ndim)
        super().__init__(
            manager, kind, [("data", types.CPointer(kind.stored)), ("strides", strides)]
        )


def shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, LANES)(list(picks)))


def _convert(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """Lanes of `dtype`, from lanes of floats or bytes, or from a number for every lane."""
    vector = context.get_value_type(LanesType(dtype))
    if not isinstance(kind, LanesType):
        first = builder.insert_element(
            vector(None), context.cast(builder, value, kind, dtype), _INDEX(0)
        )
        return shuffle(builder, first, first, [0] * LANES)
    if kind.dtype == dtype:
        return value
    if kind.dtype == types.uint8:
        return builder.uitofp(value, vector)
    return (builder.fpext if dtype == types.float64 else builder.fptrunc)(value, vector)


def _view(context: Any, builder: Any, kind: Any, data: Any, strides: list[Any]) -> Any:
    view = cgutils.create_struct_proxy(kind)(context, builder)
    view.data, view.strides = data, cgutils.pack_array(builder, strides)
    return view._getvalue()


def _viewer(unindexed: int) -> Any:
    @intrinsic
    def view(_context: Any, array: Any, like: Any) -> Any:
        if array.layout != "C":
            return None
        kind = _PackedType(array.dtype, like.dtype, array.ndim - unindexed)

        def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            source = context.make_array(array)(context, builder, arguments[0])
            strides = [cgutils.intp_t(1)]
            for extent in cgutils.unpack_tuple(builder, source.shape)[:0:-1]:
                # A packed array's last axis is known to be LANES long.
                extent = cgutils.intp_t(LANES) if unindexed and len(strides) == 1 else extent
                strides.insert(0, builder.mul(strides[0], extent))
            return _view(context, builder, kind, source.data, strides[: kind.ndim])

        return kind(array, like), build

    return view


packed, sliding = _viewer(1), _viewer(0)


@intrinsic(prefer_literal=True)
def scratch(_context: Any, like: Any, shape: Any) -> Any:
    """Uninitialized lanes on the stack, with a constant shape and the precision of `like`."""
    extents = shape.types if isinstance(shape, types.BaseTuple) else (shape,)
    if not all(isinstance(extent, types.IntegerLiteral) for extent in extents):
        return None
    sizes = [extent.literal_value for extent in extents]
    kind = _PackedType(like.dtype, like.dtype, len(sizes))

    def build(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        vector = context.get_value_type(LanesType(like.dtype))
        with builder.goto_entry_block():
            memory = builder.alloca(ir.ArrayType(vector, prod(sizes)))
        strides = [cgutils.intp_t(LANES * prod(sizes[axis + 1 :])) for axis in range(len(sizes))]
        data = builder.bitcast(memory, vector.element.as_pointer())
        return _view(context, builder, kind, data, strides)

    return kind(like, shape), build


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """The address that an index picks, and the strides of the axes it leaves."""
    kind, index = signature.args[:2]
    view = cgutils.create_struct_proxy(kind)(context, builder, arguments[0])
    strides = cgutils.unpack_tuple(builder, view.strides)
    indices = [(arguments[1], index)]
    if isinstance(index, types.BaseTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index, strict=True))
    address = view.data
    for (value, value_type), stride in zip(indices, strides, strict=False):
        step = builder.mul(context.cast(builder, value, value_type, types.intp), stride)
        address = builder.gep(address, [step])
    return address, strides[len(indices) :]


def _count(index: Any) -> int:
    return len(index) if isinstance(index, types.BaseTuple) else 1


@type_callable(operator.getitem)
def _type_get(_context: Any) -> Any:
    def result(view: Any, index: Any) -> Any:
        if not isinstance(view, _PackedType):
            return None
        left = view.ndim - _count(index)
        return _PackedType(view.stored, view.dtype, left) if left else LanesType(view.dtype)

    return result


@lower_builtin(operator.getitem, _PackedType, types.Any)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view = signature.args[0]
    address, strides = _locate(context, builder, signature, arguments)
    if strides:
        return _view(context, builder, signature.return_type, address, strides)
    stored = LanesType(view.stored)
    pointer = builder.bitcast(address, context.get_value_type(stored).as_pointer())
    return _convert(context, builder, builder.load(pointer, align=4), stored, view.dtype)


@type_callable(operator.setitem)
def _type_set(_context: Any) -> Any:
    def result(view: Any, index: Any, value: Any) -> Any:
        return types.none if isinstance(view, _PackedType) and view.ndim == _count(index) else None

    return result


@lower_builtin(operator.setitem, _PackedType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view, _, value = signature.args
    address, _ = _locate(context, builder, signature, arguments)
    vector = _convert(context, builder, arguments[2], value, view.stored)
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)
    return context.get_dummy_value()


def _masked(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, ...]:
    """The address of a vector, a mask of its first lanes, and how LLVM names their types."""
    stored = signature.args[0].stored
    vector = context.get_value_type(LanesType(stored))
    pointer = builder.bitcast(
        _locate(context, builder, signature, arguments)[0], vector.as_pointer()
    )
    counts = _convert(context, builder, arguments[2], signature.args[2], types.int32)
    mask = builder.icmp_signed("<", counts.type(list(range(LANES))), counts)
    return pointer, _INDEX(1), mask, f"v{LANES}{vector.element.intrinsic_name}.p0"


def _call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def get_first(_context: Any, view: Any, index: Any, count: Any) -> Any:
    """`view[index]`, with zeros after its first `count` lanes. What lies there is not touched."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *place, suffix = _masked(context, builder, signature, arguments)
        stored = LanesType(view.stored)
        zeros = context.get_value_type(stored)(None)
        value = _call_llvm(builder, f"llvm.masked.load.{suffix}", zeros.type, *place, zeros)
        return _convert(context, builder, value, stored, view.dtype)

    return LanesType(view.dtype)(view, index, count), build


@intrinsic
def set_first(_context: Any, view: Any, index: Any, count: Any, value: Any) -> Any:
    """`view[index] = value`, in the first `count` lanes alone."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *place, suffix = _masked(context, builder, signature, arguments)
        vector = _convert(context, builder, arguments[3], value, view.stored)
        _call_llvm(builder, f"llvm.masked.store.{suffix}", ir.VoidType(), vector, *place)
        return context.get_dummy_value()

    return types.void(view, index, count, value), build


def _binary(emit: Callable[[Any, Any, Any], Any], *functions: Any) -> None:
    """Define functions of two lanes, or of lanes and a number."""

    def result(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, LanesType)), None)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        dtype = signature.return_type.dtype
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, dtype) for pair in pairs))

    for function in functions:
        type_callable(function)(lambda _context: result)
        lower_builtin(function, LanesType, LanesType)(lower)
        lower_builtin(function, LanesType, types.Number)(lower)
        lower_builtin(function, types.Number, LanesType)(lower)


_binary(lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS), operator.add, operator.iadd)
_binary(lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS), operator.sub, operator.isub)
_binary(lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS), operator.mul, operator.imul)
_binary(lambda builder, a, b: builder.fdiv(a, b, flags=_FLAGS), operator.truediv)
_binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a), min)
_binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a), max)
_binary(
    lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), a.type), operator.gt
)  # one where true, zero where false


@intrinsic
def zero(_context: Any, like: Any) -> Any:
    kind = LanesType(like.dtype)
    return kind(like), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def register_count(_context: Any, like: Any) -> Any:
    """How many lanes of this precision the processor's registers hold, as a constant."""

    def build(context: Any, *_: Any) -> Any:
        bits = 32 * 512 if "+avx512f" in context.codegen().magic_tuple()[2] else 16 * 256
        return cgutils.intp_t(bits // (LANES * like.dtype.bitwidth))

    return types.intp(like), build


@intrinsic
def root(_context: Any, value: Any) -> Any:
    """The square root."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        return _call_llvm(builder, name, arguments[0].type, *arguments)

    return value(value), build


@intrinsic
def total(_context: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], LANES // 2
        while half:
            turned = shuffle(builder, vector, vector, (i ^ half for i in range(LANES)))
            vector, half = builder.fadd(vector, turned), half // 2
        return builder.extract_element(vector, _INDEX(0))

    return value.dtype(value), build


@intrinsic
def prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Start fetching `array.flat[index]` into the cache. Any index is safe."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        hints = _INDEX(0), _INDEX(2), _INDEX(1)  # read, level 2, data
        _call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, *hints)
        return context.get_dummy_value()

    return types.void(array, types.intp), build
