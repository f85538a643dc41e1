"""How kernels are compiled, cached and threaded."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np
import scipy.linalg  # noqa: F401 (kernels call its BLAS, which must be loaded to be limited)
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.forking import start_threads
from cutfem_vp.eb.simd.sharing import sharing_cores
from cutfem_vp.jit.ahead import compiling_ahead
from cutfem_vp.jit.kernel import AS_PART, Kernel
from cutfem_vp.parallel import cores_per_rank
from cutfem_vp.rheology.expression import NUMPY_FUNCTIONS
from cutfem_vp.rheology.law import Law

# Fused and reordered arithmetic, but NaN and infinity keep their meaning: blow-ups must show.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}

start_threads()


def _compile(function: Any, **options: Any) -> Any:
    return Kernel(function, **_OPTIONS, **options)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a serial function on first use, and keep it on disk."""
    return _compile(function)


def threaded_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel whose `prange` loops are spread over the cores."""
    return _compile(function, parallel=True)


def callee[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """A function that only kernels call, and that is cached as a part of them."""
    return numba.njit(**_OPTIONS | AS_PART | options)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return callee(function, forceinline=True)


def lane_helper[F: Callable[..., Any]](function: F) -> F:
    """An inlined helper that allocates nothing, and so counts no references to its arrays."""
    return callee(function, forceinline=True, _nrt=False)


def scalar_helper[F: Callable[..., Any]](function: F) -> F:
    """A lane helper whose sums keep their order. Short ones are slower vectorized, by gathers."""
    return callee(function, forceinline=True, _nrt=False, fastmath={"contract"})


thread_count = ContextVar("thread_count", default=1)
"""How many threads this rank's kernels may use. Asking Numba is slower than some kernels."""

_thread_pools = cache(ThreadpoolController)


@contextmanager
def running_kernels(
    comm: MPI.Intracomm, on_compile: Callable[[], None], form: str = ""
) -> Iterator[None]:
    """Give this rank's share of the cores to Numba, and call `on_compile` if it has to compile.

    `form` names the solver and its dimension, so that its kernels can be compiled side by side.
    """
    threads = numba.get_num_threads()
    token = thread_count.set(min(threads, cores_per_rank(comm)))
    numba.set_num_threads(thread_count.get())
    try:
        with (
            _thread_pools().limit(limits=1, user_api="blas"),
            sharing_cores(thread_count.get()),
            compiling_ahead(form, thread_count.get(), comm.rank, comm.size, on_compile),
        ):
            yield
    finally:
        numba.set_num_threads(threads)
        thread_count.reset(token)


@inlined
def _if_less(a: float, b: float, then: float, otherwise: float) -> float:
    return then if a < b else otherwise


_law: Any = None
"""It stands for the law that each copy of the next two functions is given."""


def _viscosity(rate: Array, constants: Array, out: Array) -> None:
    for i in numba.prange(rate.size):
        out[i] = _law(rate[i], constants)[0]


def _viscosity_and_slope(rate: Array, constants: Array, out: Array, slope: Array) -> None:
    for i in numba.prange(rate.size):
        out[i], slope[i] = _law(rate[i], constants)


@cache
def _law_kernel(loop: str, source: str) -> Any:
    functions: dict[str, Any] = {name: getattr(math, name, _if_less) for name in NUMPY_FUNCTIONS}
    exec(source, functions)  # the text comes from `Law.trace`
    copy = FunctionType(globals()[loop].__code__, globals() | {"_law": inlined(functions["law"])})
    return _compile(copy, parallel=True, origin=(__name__, _law_kernel.__name__, loop, source))


def fill_viscosity(law: Law, rate: Array, viscosity: Array, slope: Array | None = None) -> None:
    """Evaluate a law in compiled code, into contiguous arrays. `viscosity` may be `rate` itself."""
    loop, outputs = (
        (_viscosity, [viscosity]) if slope is None else (_viscosity_and_slope, [viscosity, slope])
    )
    flat = (each.reshape(-1) for each in outputs)
    _law_kernel(loop.__name__, law.source)(rate.reshape(-1), np.array(law.constants), *flat)
