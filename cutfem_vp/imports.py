"""Sparing a command the imports that its libraries make for other uses than ours.

None of it is done in a user's own program, which may have those uses.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

_is_command = False


def own_the_process() -> None:
    """Say that no code but the command's will run here."""
    global _is_command
    _is_command = True


def is_command() -> bool:
    return _is_command


class _Deferred(ModuleType):
    """A module that is imported when something in it is asked for."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def defer_numpy_tools() -> None:
    """SciPy fetches every attribute of NumPy, which would import its Fortran and testing tools."""
    if _is_command:
        import numpy

        for name in "f2py", "testing":
            vars(numpy).setdefault(name, _Deferred(f"numpy.{name}"))


@contextmanager
def hidden(name: str) -> Iterator[None]:
    """Let a library that can do without this package find it missing."""
    modules: dict[str, Any] = sys.modules
    if not _is_command or name in modules:
        yield
        return
    modules[name] = None
    try:
        yield
    finally:
        del modules[name]
