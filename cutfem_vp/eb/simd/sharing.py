"""Leaving cores to other jobs, by running a loop's pieces on fewer threads.

OpenMP's threads spin while they wait, which makes a lone run fast. Where jobs share the cores, they
keep out the very threads that they wait for. The pieces stay the same, and so does the answer.
"""

import ctypes
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from cutfem_vp.parallel import core_seconds

_UNLIMITED = 1 << 30
_INTERVAL = 0.1
"""Seconds between readings. The system counts the cores' time in hundredths."""
_PAUSE = 1.0
"""Seconds before cores are taken back, since all the jobs may reach for the same one."""
_WAITING = "OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME"

most_threads = ctypes.c_int64(_UNLIMITED)
"""Every parallel loop reads it."""


class FreeCores:
    """The cores that other processes have lately left to this one."""

    def __init__(self) -> None:
        self._count, self._held_until = _UNLIMITED, 0.0
        self._time, self._reading = time.monotonic(), core_seconds()

    def count(self) -> int:
        now = time.monotonic()
        if (elapsed := now - self._time) >= _INTERVAL:
            earlier, self._reading, self._time = self._reading, core_seconds(), now
            free = max(1, round((self._reading - earlier) / elapsed))
            if free < self._count:
                self._count, self._held_until = free, now + _PAUSE
            elif now >= self._held_until:
                self._count = free
        return self._count


_free = FreeCores()


@contextmanager
def sharing_cores(threads: int) -> Iterator[None]:
    """Keep loops to the free cores during the block, unless the user has said how threads wait."""
    if threads == 1 or any(name in os.environ for name in _WAITING):
        yield
        return
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_INTERVAL):
            most_threads.value = _free.count()

    watcher = threading.Thread(target=watch, name="cutfem_vp cores", daemon=True)
    watcher.start()
    try:
        most_threads.value = _free.count()
        yield
    finally:
        done.set()
        watcher.join()
        most_threads.value = _UNLIMITED
