"""Lending options to PETSc's database, which the whole process shares."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from cutfem_vp.errors import InputError


@contextmanager
def petsc_options(
    prefix: str, given: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> Iterator[None]:
    """Within the block, PETSc has the user's options over any of its own, and those over ours.

    Afterwards its database is as it was. If the user gave options, PETSc's errors are put down to
    them. Some are read only by the first solve, so wrap that as well as `setFromOptions`.
    """
    import mpi4py.MPI  # noqa: F401  (first, or PETSc does not find the MPI library)
    from petsc4py import PETSc

    database = PETSc.Options(prefix)
    for key in given:
        if not isinstance(key, str) or len(key.lstrip("-").split()) != 1:
            raise InputError("petsc_options", f"{key!r} is no name; write it like 'ksp_rtol'")
    options = {key: value for key, value in (defaults or {}).items() if key not in database}
    options |= {key.lstrip("-"): value for key, value in given.items()}
    earlier = {key: database.getString(key, "") for key in options if key in database}
    try:
        for key, value in options.items():
            database[key] = value
        yield
    except PETSc.Error as error:
        if isinstance(error.__cause__, KeyboardInterrupt):  # from a preconditioner in Python
            raise error.__cause__ from None
        if not given or error.__cause__ is not None:
            raise
        reason = str(error).strip().splitlines()[-1].partition("] ")[2]
        raise InputError("petsc_options", f"PETSc refuses them ({reason}); correct them") from None
    finally:
        for key in options:
            del database[key]
        for key, value in earlier.items():
            database[key] = value or None
