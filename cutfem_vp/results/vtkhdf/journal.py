"""A file that hides failed writes from HDF5, which crashes when it closes a file after one."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cutfem_vp.signals import postponed


class JournaledFile(io.FileIO):
    """What was last committed stays whole on disk, so a series keeps its frames on a full disk.

    New bytes go straight to the file's end. Changes to committed ones wait in a journal, as does
    everything after a failure.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self.committed = 0
        """The size of the file at the last commit."""
        self._position = self._size = 0
        self._journal: list[tuple[int, bytes]] = []
        self._failure: OSError | None = None

    @contextmanager
    def checked(self) -> Iterator[None]:
        """A block of calls to HDF5. A failure to write, or an interrupt, is raised at its end."""
        with postponed():
            yield
        if self._failure:
            raise self._failure

    def commit(self) -> None:
        """Make the file what HDF5 takes it for, unless a write has failed."""
        if self._failure:
            return
        try:
            super().truncate(self._size)
            self.committed = 0  # the earlier state is gone once this begins
            for position, data in self._journal:
                self._store(position, data)
        except OSError as error:
            self._failure = error
        else:
            self.committed, self._journal = self._size, []

    def roll_back(self) -> None:
        super().truncate(self.committed)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def write(self, buffer: Any) -> int:
        data, start = bytes(buffer), self._position
        held = max(self.committed - start, 0)
        if not self._failure:
            try:
                self._store(start + held, data[held:])
            except OSError as error:
                self._failure = error
        if waiting := data if self._failure else data[:held]:
            self._journal.append((start, waiting))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, count = self._position, len(buffer)
        content = bytearray(os.pread(self.fileno(), count, start).ljust(count, b"\0"))
        for position, data in self._journal:
            low, high = max(position, start), min(position + len(data), start + count)
            if low < high:
                content[low - start : high - start] = data[low - position : high - position]
        memoryview(buffer).cast("B")[:] = content
        self._position += count
        return count

    def _store(self, position: int, data: bytes) -> None:
        while data:
            count = os.pwrite(self.fileno(), data, position)
            position, data = position + count, data[count:]
