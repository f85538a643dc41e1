"""A time limit on meshing. Nothing interrupts a call into gmsh, so it runs in a child process."""

import faulthandler
import os
import pickle
import signal
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import BinaryIO, NoReturn

from cutfem_vp.errors import InputError
from cutfem_vp.fem.options import MESHING_SECONDS
from cutfem_vp.parallel import portable

_limit = ContextVar("meshing_seconds", default=MESHING_SECONDS)
_LONGEST_TIMER = 1e8


@contextmanager
def meshing_limited(seconds: float) -> Iterator[None]:
    """Give each mesh that is made in the block this long."""
    token = _limit.set(seconds)
    try:
        yield
    finally:
        _limit.reset(token)


def within_time_limit[T](mesh: Callable[[], T]) -> T:
    """The value or the error of `mesh`. The child is forked, since a case may hold any function."""
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as source, os.fdopen(writing, "wb") as sink:
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()  # it warns of other threads, whose locks meshing does not take
        except OSError:  # no room for another process
            return mesh()
        if child == 0:
            source.close()
            _serve(mesh, sink)
        try:
            sink.close()
            value, error = pickle.load(source)
        except (EOFError, pickle.UnpicklingError):
            raise _refusal(_wait(child)) from None
        except BaseException:
            os.kill(child, signal.SIGKILL)
            _wait(child)
            raise
    _wait(child)
    if error is not None:
        raise error
    return value


def _serve(mesh: Callable[[], object], sink: BinaryIO) -> NoReturn:
    """The child's own timer ends it, so it stops even if its parent has been killed."""
    try:
        faulthandler.disable()  # the parent reports a crash
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
        signal.setitimer(signal.ITIMER_REAL, min(_limit.get(), _LONGEST_TIMER))
        try:
            pickle.dump((mesh(), None), sink)
        except BaseException as error:
            if not isinstance(error, InputError):  # a traceback does not survive the pipe
                error.add_note(f"While meshing:\n{traceback.format_exc()}")
            pickle.dump((None, portable(error)), sink)
        sink.flush()
    finally:
        os._exit(0)  # the parent's files and its MPI are not the child's to close


def _wait(child: int) -> int:
    """The signal that ended the child, or 0 if none is known."""
    with suppress(ChildProcessError):  # a program that ignores SIGCHLD is told nothing
        return max(-os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), 0)
    return 0


def _refusal(number: int) -> InputError:
    cure = "try another n, simplify the bodies, or use the steady solver"
    if number == signal.SIGALRM:
        problem = f"gmsh made no mesh in {_limit.get():g} s; allow it longer, {cure}"
        return InputError("solvers.dolfinx.max_meshing_seconds", problem)
    reason = signal.strsignal(number) if number else "no reason given"
    return InputError("bodies", f"gmsh ended without a mesh ({reason}); {cure}")
