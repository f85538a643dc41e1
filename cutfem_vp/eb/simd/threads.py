"""Spreading a kernel's loop over the cores, when there is enough work to be worth it.

Numba makes four functions of a `prange` loop, and works out a schedule at each call. Here a kernel
is handed straight to the threading layer that is under such loops.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cutfem_vp.eb.simd import forking
from cutfem_vp.eb.simd.kernels import callee, kernel, lane_helper, thread_count

_WORTH_A_THREAD = 8_000
"""Nanoseconds of work."""

_WORD = cgutils.intp_t


def threads_for(nanoseconds: float) -> int:
    """How many threads to use for about this much work."""
    wanted = int(nanoseconds // _WORTH_A_THREAD)
    return 1 if wanted < 2 else min(wanted, thread_count.get())


@lane_helper
def share_of(count: int, piece: int, pieces: int) -> tuple[int, int]:
    return count * piece // pieces, count * (piece + 1) // pieces


def _team_body(context: Any, module: Any, compiled: Any, bound: Any) -> Any:
    """A loop's body as Numba's threading layers call it, which does a run of threads' pieces.

    They pass each thread a pointer, advanced by a step for each thread before it. Here that
    pointer is only a number: the piece.
    """
    body = ir.Function(module, forking.BODY, module.get_unique_name("pieces"))
    body.linkage = "internal"
    body.attributes.add("noinline")
    builder = ir.IRBuilder(body.append_basic_block())
    first, count, step = (
        builder.load(builder.bitcast(each, _WORD.as_pointer())) for each in body.args[:3]
    )
    data = builder.load(builder.bitcast(body.args[3], bound.as_pointer()))
    pieces, arguments = cgutils.unpack_tuple(builder, data)
    arguments = cgutils.unpack_tuple(builder, arguments)
    with cgutils.for_range(builder, count) as loop:
        piece = builder.add(first, builder.mul(loop.index, step))
        context.call_internal_no_propagate(
            builder, compiled.fndesc, compiled.signature, [piece, pieces, *arguments]
        )
    builder.ret_void()
    return body


def _run_in_team(builder: Any, body: Any, arguments: list[Any]) -> None:
    """A parallel loop over one array of no axes, on as many threads as Numba is set to use."""
    loop = cgutils.get_or_insert_function(builder.module, forking.LOOP, forking.LOOP_SYMBOL)
    count = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_WORD, []), "get_num_threads"
    )
    builder.call(loop, [body, *arguments, _WORD(0), _WORD(1), builder.call(count, [])])


@intrinsic
def _deal(typing: Any, work: Any, threads: Any, turns: Any, arguments: Any) -> Any:
    """Call work(piece, pieces, *arguments) for every piece: in each turn, one on each thread."""
    signature = typing.resolve_function_type(work, (types.intp, types.intp, *arguments), {})

    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        compiled, (_, threads, turns, arguments) = work.dispatcher.overloads[signature.args], values
        context.add_linking_libs([compiled.library])
        is_alone = builder.icmp_signed("==", threads, _WORD(1))
        turns = builder.select(is_alone, _WORD(1), turns)
        bound = cgutils.make_anonymous_struct(builder, [builder.mul(threads, turns), arguments])
        body = _team_body(context, builder.module, compiled, bound.type)
        data = cgutils.alloca_once_value(builder, bound)
        with cgutils.for_range(builder, turns) as turn:
            ranges = [cgutils.alloca_once_value(builder, v) for v in (turn.index, threads, turns)]
            pointers = [builder.bitcast(each, cgutils.voidptr_t) for each in (*ranges, data)]
            with builder.if_else(is_alone) as (alone, in_team):
                with alone:
                    builder.call(body, pointers)
                with in_team:
                    _run_in_team(builder, body, pointers)
        return context.get_dummy_value()

    return types.void(work, types.intp, types.intp, arguments), build


_work: Any = None
_turns = 1
"""These stand for the values that each copy of `_run` is given."""


def _run(threads: int, *arguments: Any) -> None:
    _deal(_work, threads, _turns, arguments)


def spread(function: Callable[..., None], turns: int = 1) -> Callable[..., None]:
    """Turn `function(piece, pieces, *arguments)` into a kernel of `(threads, *arguments)`.

    The function must not raise. Nor may it allocate: under `tracemalloc` that waits for Python's
    lock, which the caller holds.
    """
    # With the function's globals, the runner is known by its name and renewed with its source.
    names = {"_work": callee(function), "_turns": turns, "_deal": _deal}
    runner = FunctionType(_run.__code__, function.__globals__ | names)
    runner.__name__, runner.__qualname__ = function.__name__, function.__qualname__
    return kernel(runner)


def spread_alternately(function: Callable[..., None]) -> Callable[..., None]:
    """The same for pieces that write into their neighbours: two a thread, the even ones first."""
    return spread(function, turns=2)
