"""Kernels in a forked process, such as a worker of `multiprocessing.Pool`.

GNU OpenMP does not survive a fork, so Numba ends any forked process that enters a parallel loop,
and the pool waits for it for ever. Here a loop on one thread does not enter OpenMP at all, and a
forked process is given one thread. No loop takes more threads than `sharing` allows.
"""

import ctypes
import multiprocessing
import os
from functools import cache
from typing import Any

import numba
from llvmlite import binding, ir

from cutfem_vp.eb.simd.sharing import most_threads

LOOP_SYMBOL = "numba_parallel_for"
_POINTER, _WORD, _INT = ir.IntType(8).as_pointer(), ir.IntType(64), ir.IntType(32)
BODY = ir.FunctionType(ir.VoidType(), [_POINTER] * 4)
LOOP = ir.FunctionType(ir.VoidType(), [BODY.as_pointer(), *BODY.args, *[_WORD] * 3])
"""A loop's body, the body's arguments for the whole range, two sizes, and the number of threads."""


@cache
def start_threads() -> Any:
    """Load Numba's threading layer, which cached code calls but does not load.

    It returns the owner of the code that loops now go through, for the cache to keep alive.
    """
    start_method = multiprocessing.get_start_method(allow_none=True)
    numba.get_num_threads()
    multiprocessing.set_start_method(start_method, force=True)  # Numba's lock fixes the default
    if numba.threading_layer() != "omp":
        return None
    module = ir.Module()
    loop = ir.Function(module, LOOP, "loop")
    builder, (body, *arguments, threads) = ir.IRBuilder(loop.append_basic_block()), loop.args
    place = builder.inttoptr(_WORD(ctypes.addressof(most_threads)), _WORD.as_pointer())
    most = builder.load(place)
    team = builder.select(builder.icmp_signed("<", most, threads), most, threads)
    with builder.if_else(builder.icmp_signed("==", team, _WORD(1))) as (alone, in_team):
        with alone:
            builder.call(body, arguments[:4])
        with in_team:
            builder.call(_existing(builder, LOOP_SYMBOL, LOOP), [body, *arguments, team])
            # The layer leaves the size of the team as Numba's number of threads.
            restore = _existing(builder, "set_num_threads", ir.FunctionType(ir.VoidType(), [_INT]))
            builder.call(restore, [builder.trunc(threads, _INT)])
    builder.ret_void()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(opt=0, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    binding.add_symbol(LOOP_SYMBOL, engine.get_function_address("loop"))
    os.register_at_fork(after_in_child=lambda: numba.set_num_threads(1))
    return engine


def _existing(builder: Any, symbol: str, kind: Any) -> Any:
    """The function that has this name now."""
    return builder.inttoptr(_WORD(binding.address_of_symbol(symbol)), kind.as_pointer())
