"""Finding all the source that is compiled into a kernel, so that a change to any of it is seen."""

import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.typing.templates import builtin_registry

from cutfem_vp.jit import machine_code


def source_digest(function: FunctionType) -> str:
    """Of its module, and of the modules of all compiled code that it imports, at any remove."""
    name, (digest, homes) = function.__globals__["__name__"], _describe(function.__globals__)
    packages = "cutfem_vp.", name.partition(".")[0] + "."
    found, waiting = {name: digest}, [*homes, machine_code.__name__]
    for home in waiting:
        if home.startswith(packages) and home not in found:
            found[home], homes = _describe_imported(sys.modules[home])
            waiting += homes
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    enclosed = [getattr(value, "__qualname__", value) for value in cells]
    return hashlib.sha256(repr((sorted(found.items()), enclosed)).encode()).hexdigest()


@cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


@cache
def _describe_imported(module: ModuleType) -> tuple[bytes, set[str]]:
    return _describe(vars(module))


def _describe(namespace: dict[str, Any]) -> tuple[bytes, set[str]]:
    """A digest of a module's file and constants, and the modules whose code it takes in."""
    items, overloads = list(namespace.items()), _overloads(len(builtin_registry.functions))
    constants = [(name, value) for name, value in items if name.isupper() and _is_constant(value)]
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        text = repr(constants)
    homes = {home for _, value in items for home in _homes(value, overloads.get(id(value)))}
    return _file_digest(namespace["__file__"]) + text.encode(), homes


@cache
def _overloads(count: int) -> dict[int, Any]:
    templates = builtin_registry.functions[:count]
    return {id(each.key): each for each in templates if hasattr(each, "key")}


def _is_constant(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_constant, value))
    return isinstance(value, int | float | np.number | np.ndarray)


def _homes(value: Any, overload: Any) -> Iterator[str]:
    """The modules whose code a kernel takes in by using a value."""
    if isinstance(value, ModuleType):
        yield value.__name__
    elif hasattr(overload, "_overload_func"):  # a plain function, which stands for compiled ones
        yield str(getattr(value, "__module__", ""))
        for cell in overload._overload_func.__closure__ or ():
            held = cell.cell_contents
            for helper in held.values() if isinstance(held, dict) else [held]:
                yield str(getattr(helper, "__module__", ""))
    elif callable(value) and (
        hasattr(value, "_fields") or not isinstance(value, type | FunctionType)
    ):
        yield str(getattr(value, "__module__", ""))
