"""Machine code on disk, in folders that may be read-only, or shared by many jobs at once.

A file is named by a digest of all that went into it, and appears whole or not at all. So there is
no index to keep, and releases and processors of any kind can share a folder.
"""

import fcntl
import os
import pickle
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cutfem_vp.cache import cache_root
from cutfem_vp.jit.machine_code import MachineCode


def folders() -> Iterator[Path]:
    """All are read, and the first that can be is written."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    yield Path(chosen, "cutfem_vp") if chosen else Path(__file__).with_name("__pycache__")
    yield cache_root() / "kernels"


def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def read(name: str) -> MachineCode | None:
    for folder in folders():
        with suppress(OSError, zlib.error):  # its checksum finds a damaged file
            return pickle.loads(zlib.decompress((folder / f"{name}.nbc").read_bytes()))
    return None


def write(code: MachineCode) -> None:
    """Keep it if there is room. If not, the next run compiles again."""
    if code.is_portable and (folder := writable_folder()):
        draft = folder / f"{code.name}.{uuid.uuid4().hex}"
        with suppress(OSError), ExitStack() as stack:
            stack.callback(draft.unlink, missing_ok=True)
            draft.write_bytes(zlib.compress(pickle.dumps(code)))
            draft.replace(folder / f"{code.name}.nbc")


@contextmanager
def claim(name: str) -> Iterator[bool]:
    """Yield whether this process should compile it: no, if another is doing so.

    A claim only saves work. It ends with its process, and is granted where files cannot be locked.
    """
    with ExitStack() as stack:
        is_granted = True
        try:
            if folder := writable_folder():
                path = folder / f"{name}.lock"
                fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                stack.callback(_remove, path)
        except OSError as error:
            is_granted = not isinstance(error, BlockingIOError)
        yield is_granted


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
