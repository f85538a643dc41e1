"""The cache of compiled kernels: Numba's own, made safe to upgrade and to share."""

import hashlib
import pickle
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.core.typing.templates import builtin_registry


class KernelCache(FunctionCache):
    """A kernel's cache, stamped with its options and with all the files that are compiled into it.

    Numba alone trusts its cache while the function's own file is unchanged.
    """

    def __init__(self, function: FunctionType, options: dict[str, Any]) -> None:
        super().__init__(function)
        stamp = sorted(_sources(function.__globals__, {}).items()), options
        self._cache_file = _LabelledFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load a kernel without first importing all of the compiler, as Numba would."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)


class _LabelledFiles(IndexDataCacheFile):
    """Compiled code that says what it is, and is loaded only as that.

    Numba numbers its files, and enters a number in the index before it writes the file. So two
    jobs can pick one number for different argument types or processors, and a job that is killed
    between the two leaves the index pointing at the last release's code.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, {"label": (self._source_stamp, key), "code": self._dump(data)})

    def load(self, key: Any) -> Any:
        try:
            entry = super().load(key)
        except (AttributeError, ImportError):  # the types that it was compiled for are gone
            self.flush()
            return None
        if not isinstance(entry, dict) or entry["label"] != (self._source_stamp, key):
            return None
        if b"_numba_hashsecret" in entry["code"]:  # only an import defines what hashing links to
            import numba.cpython.hashing  # noqa: F401
        return pickle.loads(entry["code"])


@cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _sources(namespace: dict[str, Any], found: dict[str, bytes]) -> dict[str, bytes]:
    """Digests of a module, its constants, and the modules of all compiled code that it imports."""
    name, values = namespace["__name__"], list(namespace.items())
    constants = [(k, v) for k, v in values if k.isupper() and _is_constant(v)]
    found[name] = _file_digest(namespace["__file__"]) + repr(constants).encode()
    packages = "cutfem_vp.", name.partition(".")[0] + "."
    overloads = {id(each.key): each for each in builtin_registry.functions if hasattr(each, "key")}
    for _, value in values:
        for home in _homes(value, overloads.get(id(value))):
            if home.startswith(packages) and home not in found:
                _sources(vars(sys.modules[home]), found)
    return found


def _is_constant(value: Any) -> bool:
    return all(map(_is_constant, value)) if type(value) is tuple else isinstance(value, int | float)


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
