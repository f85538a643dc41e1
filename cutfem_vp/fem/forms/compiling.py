"""Compiling forms into a cache that simultaneous and interrupted runs can share."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dolfinx import fem
from mpi4py.MPI import Intracomm

from cutfem_vp.arrays import Array
from cutfem_vp.cache import cache_directory


def compile_form(comm: Intracomm, form: Any, **keywords: Any) -> Any:
    """A form, or nested lists of them. The keywords are those of `dolfinx.fem.form`."""
    with _jit_options(comm) as options:
        options |= keywords.pop("jit_options", None) or {}
        return fem.form(form, jit_options=options, **keywords)


def compile_expression(comm: Intracomm, expression: Any, points: Array) -> fem.Expression:
    with _jit_options(comm) as options:
        return fem.Expression(expression, points, comm, jit_options=options)


@contextmanager
def _jit_options(comm: Intracomm) -> Iterator[dict[str, Any]]:
    """FFCx waits for ever on a source file that a killed run left, so clear those under a lock."""
    directory = _directory()
    with ExitStack() as stack:
        if comm.rank == 0:
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(stack.enter_context((directory / "lock").open("w")), fcntl.LOCK_EX)
                names = {path.name for path in directory.iterdir()}
                for name in names:
                    if name.endswith(".c") and f"{name}.cached" not in names:
                        (directory / name).unlink()
        yield {"cache_dir": directory, "timeout": 60}


def _directory() -> Path:
    try:
        return cache_directory("forms")
    except OSError:
        return Path(_temporary_directory().name)


@cache
def _temporary_directory() -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="cutfem_vp_")
