"""How kernels are compiled, cached and threaded."""

import hashlib
import importlib.util
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numba
import numpy as np
import scipy.linalg  # noqa: F401 (kernels call its BLAS, which must be loaded to be limited)
from mpi4py import MPI
from numba.core import event
from threadpoolctl import ThreadpoolController

from cutfem_vp.arrays import Array
from cutfem_vp.cache import cache_directory
from cutfem_vp.eb.simd.caching import KernelCache
from cutfem_vp.eb.simd.forking import start_threads
from cutfem_vp.parallel import cores_per_rank
from cutfem_vp.rheology.law import Law

# Fused and reordered arithmetic, but NaN and infinity keep their meaning: blow-ups must show.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}

start_threads()


def _compile(function: Any, **options: Any) -> Any:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    compiled._cache = KernelCache(function, _OPTIONS | options)
    return compiled


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a serial function on first use, and keep it on disk."""
    return _compile(function)


def threaded_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel whose `prange` loops are spread over the cores."""
    return _compile(function, parallel=True)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return _compile(function, forceinline=True)


def callee[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """A function that only kernels call, and that is cached as a part of them."""
    unwrapped = {"cache": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS | unwrapped | options)(function)


def lane_helper[F: Callable[..., Any]](function: F) -> F:
    """An inlined helper that allocates nothing, and so counts no references to its arrays."""
    return callee(function, forceinline=True, _nrt=False)


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]

    def on_start(self, _event: event.Event) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, _event: event.Event) -> None:
        pass


thread_count = ContextVar("thread_count", default=1)
"""How many threads this rank's kernels may use. Asking Numba is slower than some kernels."""

_thread_pools = cache(ThreadpoolController)


@contextmanager
def running_kernels(comm: MPI.Intracomm, on_compile: Callable[[], None]) -> Iterator[None]:
    """Give this rank's share of the cores to Numba, and call `on_compile` if it has to compile."""
    threads = numba.get_num_threads()
    token = thread_count.set(min(threads, cores_per_rank(comm)))
    numba.set_num_threads(thread_count.get())
    try:
        with (
            _thread_pools().limit(limits=1, user_api="blas"),
            event.install_listener("numba:compile", _Announcer(on_compile)),
        ):
            yield
    finally:
        numba.set_num_threads(threads)
        thread_count.reset(token)


_LAW_MODULE = """\
from math import exp, log, sqrt, tanh

from numba import prange

from cutfem_vp.eb.simd.kernels import inlined, threaded_kernel

@inlined
def if_less(a, b, then, otherwise):
    return then if a < b else otherwise

@inlined
{source}
@threaded_kernel
def viscosity(rate, c, out):
    for i in prange(rate.size):
        out[i] = law(rate[i], c)[0]

@threaded_kernel
def viscosity_and_slope(rate, c, out, slope):
    for i in prange(rate.size):
        out[i], slope[i] = law(rate[i], c)
"""


@cache
def _law_module(source: str) -> Any:
    """A law's kernels. Numba caches only functions that live in a file, so each is given one."""
    text = _LAW_MODULE.format(source=source)
    name = f"cutfem_vp_law_{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    path = cache_directory("laws") / f"{name}.py"
    if not path.exists():
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        draft.write_text(text)
        draft.replace(path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def fill_viscosity(law: Law, rate: Array, viscosity: Array, slope: Array | None = None) -> None:
    """Evaluate a law in compiled code, into contiguous arrays. `viscosity` may be `rate` itself."""
    module, constants = _law_module(law.source), np.array(law.constants)
    if slope is None:
        module.viscosity(rate.reshape(-1), constants, viscosity.reshape(-1))
    else:
        flat = viscosity.reshape(-1), slope.reshape(-1)
        module.viscosity_and_slope(rate.reshape(-1), constants, *flat)
