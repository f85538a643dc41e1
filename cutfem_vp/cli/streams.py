"""Printing that no encoding, closed pipe, closed terminal or full disk can make fail."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cutfem_vp.errors import NO_ROOM


class Outliving:
    """A text stream that outlives its reader, as after `| head` or a hang-up, and its disk."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.is_full = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._discarding_if_closed():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._discarding_if_closed():
            self._stream.flush()

    @contextmanager
    def _discarding_if_closed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO, *NO_ROOM):
                raise
            self.is_full |= error.errno in NO_ROOM
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


def print_line(text: str, stream: Any) -> bool:
    """Print the line, and say whether there was room for it."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=(outliving := Outliving(stream)), flush=True)
    return not outliving.is_full
