"""Writing files: whole or not at all, and never over another unasked."""

import csv
import errno
import fcntl
import io
import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_vp.errors import NO_ROOM, InputError


def refuse_to_replace(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        cure = "choose another place, or replace it with --overwrite (overwrite=True in Python)"
        raise InputError(str(path), f"exists already; {cure}")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Report a failure to write as bad input: the cure is another place."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error).partition("\n")[0]
        cure = "make room, or " * (error.errno in NO_ROOM) + "choose another place"
        raise InputError(str(path), f"cannot be written ({reason}); {cure}") from None


def draft_of(path: Path) -> Path:
    """A fresh name beside `path`, with the same suffix, in a folder that exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f"{path.stem}.unfinished-{uuid.uuid4().hex[:6]}{path.suffix}")


def publish(draft: Path, path: Path) -> None:
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    draft.replace(path)


@contextmanager
def writing(path: str | PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a file to write, which takes the place of `path` if the block succeeds."""
    path = Path(path)
    refuse_to_replace(path, overwrite)
    with explained(path):
        draft = draft_of(path)
        try:
            yield draft
            publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def check_writable(directory: Path) -> None:
    """Find out before a long solve, not after it."""
    with explained(directory):
        trial = draft_of(directory / "trial")
        try:
            trial.write_bytes(bytes(4096))  # a full disk still takes an empty file
        finally:
            trial.unlink(missing_ok=True)


@contextmanager
def occupying(directory: Path) -> Iterator[None]:
    """Refuse a folder that another process occupies. The lock ends with its process."""
    path = directory / ".cutfem-vp.lock"
    with explained(directory):
        directory.mkdir(parents=True, exist_ok=True)
        while (lock := _locked(path)) is None:
            pass
    with lock:
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _locked(path: Path) -> io.FileIO | None:
    """The file, locked if the file system can; or None if its last holder has just removed it."""
    file = io.FileIO(path, "a")
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EAGAIN):
            return file
        file.close()
        problem = "is in use by another command; wait for it, or choose another --out"
        raise InputError(str(path.parent), problem) from None
    with suppress(FileNotFoundError):
        if os.path.samestat(os.fstat(file.fileno()), path.stat()):
            return file
    file.close()
    return None


def write_text(path: Path, text: str, overwrite: bool) -> None:
    with writing(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")


def plain(value: Any) -> Any:
    """The value as strict JSON can hold it. Numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2) + "\n"


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """A column for each key of any row."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    table = [keys, *([row.get(key) for key in keys] for row in rows)]
    csv.writer(text).writerows([_inert(cell) for cell in line] for line in plain(table))
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell
