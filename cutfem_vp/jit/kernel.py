"""A function that is compiled once for each set of argument types, and afterwards only loaded."""

import gc
import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from importlib import import_module
from typing import Any, ClassVar, Self
from weakref import WeakSet

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import OmittedArg
from numba.core.registry import CPUDispatcher

from cutfem_vp.jit import machine_code, signatures, store
from cutfem_vp.jit.machine_code import MachineCode, PartCompiler
from cutfem_vp.jit.sources import source_digest

_UNWRAPPED = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
AS_PART = _UNWRAPPED | {"pipeline_class": PartCompiler}
"""Numba's options for a function that only kernels call."""

_PATIENCE = 60.0
"""Seconds to wait for another process to compile a kernel. It may have been suspended."""

before_compiling = ContextVar[Callable[["Specialization"], None] | None]("hook", default=None)
"""What to call when a kernel is needed that is not on disk."""


class Kernel(CPUDispatcher):
    """Numba still picks the code that suits the arguments, and lets kernels call one another.

    `origin` says how another process finds it: a module, a name in it, and if that names a function
    that makes the kernel, its arguments.
    """

    instances: ClassVar[WeakSet["Kernel"]] = WeakSet()

    def __init__(self, function: Any, *, origin: tuple[str, ...] = (), **options: Any) -> None:
        flags = options | _UNWRAPPED | {"nopython": True}
        super().__init__(function, targetoptions=flags, pipeline_class=PartCompiler)
        self.origin = origin or (function.__module__, function.__qualname__)
        settings = json.dumps(options, sort_keys=True, default=sorted)
        self.stamp = source_digest(function), settings
        self.loaded: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self.instances.add(self)

    def forget(self) -> None:
        """Empty `loaded`, so that it shows what is called from now on."""
        self._clear()
        self.loaded.clear()

    def add_overload(self, compiled: Any) -> None:
        """Keep intermediate code for other kernels, out of the table that Python's calls use."""
        self.overloads[tuple(compiled.signature.args)] = compiled

    def _compile_for_args(self, *arguments: Any) -> Callable[..., Any]:
        """Numba calls this for arguments that it has no code for."""
        kinds = tuple(
            numba.types.Omitted(each.value) if isinstance(each, OmittedArg) else numba.typeof(each)
            for each in arguments
        )
        with global_compiler_lock:
            if kinds not in self.loaded:
                function = machine_code.load(Specialization(self, kinds).obtain())
                self._insert([kind._code for kind in kinds], function, False)
                self.loaded[kinds] = function
        return self.loaded[kinds]


def as_kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator, which takes the options of `numba.njit`."""
    return lambda function: Kernel(function, **options)


class Specialization:
    """A kernel for one set of argument types."""

    def __init__(self, kernel: Kernel, kinds: tuple[Any, ...]) -> None:
        self._kernel, self._kinds = kernel, kinds
        self.description = {"kernel": [*kernel.origin], "arguments": signatures.describe(kinds)}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        module, name, *arguments = description["kernel"]
        found = getattr(import_module(module), name)
        kinds = tuple(map(signatures.parse, description["arguments"]))
        return cls(found(*arguments) if arguments else found, kinds)

    @cached_property
    def name(self) -> str:
        facts = repr((self.description, self._kernel.stamp, machine_code.target()))
        return f"{self._kernel.__name__}_{hashlib.sha256(facts.encode()).hexdigest()[:32]}"

    def obtain(self) -> MachineCode:
        if code := store.read(self.name):
            return code
        if prepare := before_compiling.get():
            prepare(self)
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            if code := self.obtain_unless_claimed():
                return code
            time.sleep(0.05)
        return self._compile()

    def obtain_unless_claimed(self) -> MachineCode | None:
        with store.claim(self.name) as is_granted:
            return store.read(self.name) or (self._compile() if is_granted else None)

    def _compile(self) -> MachineCode:
        kernel = self._kernel
        with global_compiler_lock, _collector_paused():
            kernel.compile(self._kinds)
            release_gil = kernel.targetoptions.get("nogil", False)
            code = machine_code.assemble(kernel.overloads[self._kinds], self.name, release_gil)
        store.write(code)
        return code


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes millions of objects, which the garbage collector would search in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
