"""Spreading a kernel's loop over the cores, when there is enough work to be worth it.

A `prange` loop makes Numba optimize all that it calls three more times. So only one such loop is
compiled, and it is handed the address of a kernel and of its arguments.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cutfem_vp.eb.simd.kernels import callee, kernel, lane_helper, thread_count, threaded_kernel

_WORTH_A_THREAD = 8_000
"""Nanoseconds of work."""

_WORD = cgutils.intp_t
_ENTRY = ir.FunctionType(ir.VoidType(), [_WORD] * 3)


def threads_for(nanoseconds: float) -> int:
    """How many threads to use for about this much work."""
    wanted = int(nanoseconds // _WORTH_A_THREAD)
    return 1 if wanted < 2 else min(wanted, thread_count.get())


@lane_helper
def share_of(count: int, piece: int, pieces: int) -> tuple[int, int]:
    return count * piece // pieces, count * (piece + 1) // pieces


@intrinsic
def _bind(typing: Any, work: Any, arguments: Any) -> Any:
    """The addresses of a C function that calls `work`, and of the arguments that it passes on."""
    signature = typing.resolve_function_type(work, (types.intp, types.intp, *arguments), {})

    def build(context: Any, builder: Any, outer: Any, values: Any) -> Any:
        compiled = work.dispatcher.overloads[signature.args]
        context.add_linking_libs([compiled.library])
        data = cgutils.alloca_once_value(builder, values[1])
        entry = ir.Function(builder.module, _ENTRY, builder.module.get_unique_name("entry"))
        entry.linkage = "internal"
        inner, (address, *place) = ir.IRBuilder(entry.append_basic_block()), entry.args
        bound = cgutils.unpack_tuple(inner, inner.load(inner.inttoptr(address, data.type)))
        context.call_internal_no_propagate(inner, compiled.fndesc, signature, [*place, *bound])
        inner.ret_void()
        addresses = [builder.ptrtoint(each, _WORD) for each in (entry, data)]
        return context.make_tuple(builder, outer.return_type, addresses)

    return types.UniTuple(types.intp, 2)(work, arguments), build


@intrinsic
def _call(_typing: Any, entry: Any, data: Any, piece: Any, pieces: Any) -> Any:
    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        builder.call(builder.inttoptr(values[0], _ENTRY.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.void(*[types.intp] * 4), build


@threaded_kernel
def _deal(entry: int, data: int, threads: int, turns: int) -> None:
    if threads == 1:
        _call(entry, data, 0, 1)
        return
    for turn in range(turns):
        for thread in numba.prange(threads):
            _call(entry, data, thread * turns + turn, threads * turns)


_work: Any = None
_turns = 1
"""These stand for the values that each copy of `_run` is given."""


def _run(threads: int, *arguments: Any) -> None:
    entry, data = _bind(_work, arguments)
    _deal(entry, data, threads, _turns)


def spread(function: Callable[..., None], turns: int = 1) -> Callable[..., None]:
    """Turn `function(piece, pieces, *arguments)` into a kernel of `(threads, *arguments)`.

    The function must not raise.
    """
    # Numba cannot cache a closure over a kernel, so each gets a runner with its own globals.
    names = {"_work": callee(function), "_turns": turns, "_bind": _bind, "_deal": _deal}
    runner = FunctionType(_run.__code__, function.__globals__ | names)
    runner.__qualname__ = f"{function.__module__}.{function.__name__}"
    return kernel(runner)


def spread_alternately(function: Callable[..., None]) -> Callable[..., None]:
    """The same for pieces that write into their neighbours: two a thread, the even ones first."""
    return spread(function, turns=2)
