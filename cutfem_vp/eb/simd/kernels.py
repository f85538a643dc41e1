"""How kernels are compiled, cached and threaded."""

import hashlib
import importlib.util
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
import scipy.linalg  # noqa: F401 (kernels call its BLAS, which must be loaded to be limited)
from mpi4py import MPI
from numba.core import event
from threadpoolctl import ThreadpoolController

from cutfem_vp.arrays import Array
from cutfem_vp.cache import cache_directory
from cutfem_vp.parallel import cores_per_rank
from cutfem_vp.rheology.law import Law

# Fused and reordered arithmetic, but NaN and infinity keep their meaning: blow-ups must show.
_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


@cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _sources(namespace: dict[str, Any], found: dict[str, bytes]) -> dict[str, bytes]:
    """Digests of a module, its constants, and the modules of all compiled code that it imports."""
    constants = [(k, v) for k, v in namespace.items() if k.isupper() and isinstance(v, int | float)]
    found[namespace["__name__"]] = _file_digest(namespace["__file__"]) + repr(constants).encode()
    for value in list(namespace.values()):
        home = getattr(value, "__module__", "") if callable(value) else ""
        is_compiled = not isinstance(value, type | FunctionType) or hasattr(value, "_fields")
        if is_compiled and str(home).startswith("cutfem_vp.") and home not in found:
            _sources(vars(sys.modules[home]), found)
    return found


def _compile(function: Any, **options: Any) -> Any:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    # Numba trusts its cache while the function's own file is unchanged, though code from other
    # files is compiled into it. After an upgrade that would run old code, so widen its stamp.
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = sorted(_sources(function.__globals__, {}).items())
    return compiled


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a serial function on first use, and keep it on disk."""
    return _compile(function)


def threaded_kernel[F: Callable[..., Any]](function: F) -> F:
    """The same, with its `prange` loops spread over the cores."""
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
    """Numba caches only functions that live in a file, so each law is given one."""
    text = _LAW_MODULE.format(source=source)
    name = f"cutfem_vp_law_{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    path = cache_directory("laws") / f"{name}.py"
    if not path.exists():
        draft = path.with_suffix(f".{os.getpid()}")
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
