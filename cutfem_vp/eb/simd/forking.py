"""Kernels in a forked process, such as a worker of `multiprocessing.Pool`.

GNU OpenMP does not survive a fork, so Numba ends any forked process that enters a parallel loop,
and the pool waits for it for ever. Here a loop on one thread does not enter OpenMP at all, and a
forked process is given one thread.
"""

import os
from functools import cache
from typing import Any

import numba
from llvmlite import binding, ir

LOOP_SYMBOL = "numba_parallel_for"
_POINTER, _WORD = ir.IntType(8).as_pointer(), ir.IntType(64)
BODY = ir.FunctionType(ir.VoidType(), [_POINTER] * 4)
LOOP = ir.FunctionType(ir.VoidType(), [BODY.as_pointer(), *BODY.args, *[_WORD] * 3])
"""A loop's body, the body's arguments for the whole range, two sizes, and the number of threads."""


@cache
def start_threads() -> Any:
    """Load Numba's threading layer, which cached code calls but does not load.

    It returns the owner of the code that loops now go through, for the cache to keep alive.
    """
    numba.get_num_threads()
    if numba.threading_layer() != "omp":
        return None
    module = ir.Module()
    loop = ir.Function(module, LOOP, "loop")
    builder, (body, *arguments, threads) = ir.IRBuilder(loop.append_basic_block()), loop.args
    with builder.if_else(builder.icmp_signed("==", threads, _WORD(1))) as (alone, in_team):
        with alone:
            builder.call(body, arguments[:4])
        with in_team:
            openmp = builder.inttoptr(_WORD(binding.address_of_symbol(LOOP_SYMBOL)), loop.type)
            builder.call(openmp, loop.args)
    builder.ret_void()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(opt=0, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    binding.add_symbol(LOOP_SYMBOL, engine.get_function_address("loop"))
    os.register_at_fork(after_in_child=lambda: numba.set_num_threads(1))
    return engine
