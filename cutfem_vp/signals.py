"""Who handles the process's signals: this package during its work, and the user at all other times.

Ctrl-C, SIGTERM and a hang-up are all requests to stop. While there is nothing to lose, a request
raises `KeyboardInterrupt`. Once there is, it is held back for the work to find. Only a further
Ctrl-C cuts that short, since a closing terminal or a batch system may well send two signals.
"""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

_REQUESTS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_sigaction = ctypes.CDLL(None).sigaction
_Action = ctypes.c_void_p * 32
"""Room for any platform's `struct sigaction`, which begins with the handler."""


@dataclass
class StopRequest:
    """Whether this process was asked to stop, and what has come of it."""

    is_made: bool = False
    is_held_back: bool = False
    is_raised: bool = False
    is_answered: bool = False

    def receive(self, number: int, _frame: object) -> None:
        is_urgent = number == signal.SIGINT if self.is_made else not self.is_held_back
        self.is_made = True
        if is_urgent:
            self.is_raised = True
            raise KeyboardInterrupt


class _Thread(threading.local):
    request: StopRequest | None = None
    """The request that enclosing blocks share. Only the main thread's is ever made."""


_thread = _Thread()


@contextmanager
def stoppable() -> Iterator[StopRequest]:
    """Take the requests to stop for this block. None is lost, and none surfaces as another error.

    Blocks may be nested, and then share one request.
    """
    enclosing = _thread.request
    request = _thread.request = enclosing or StopRequest()
    was_held_back, request.is_held_back = request.is_held_back, False
    try:
        with ExitStack() as stack:
            if enclosing is None:
                stack.enter_context(handlers_kept())
                _take_signals(request, stack)
            yield request
    except Exception:
        # PETSc, for one, makes an error of its own out of an interrupt in a callback.
        if request.is_raised or (request.is_made and not request.is_answered):
            raise KeyboardInterrupt from None
        raise
    finally:
        _thread.request, request.is_held_back = enclosing, was_held_back
    if enclosing is None and request.is_made and not request.is_answered:
        raise KeyboardInterrupt


@contextmanager
def held_back() -> Iterator[StopRequest]:
    """Hold back requests from here to the end of the enclosing `stoppable` block, or of this."""
    with ExitStack() as stack:
        request = _thread.request or stack.enter_context(stoppable())
        request.is_held_back = True
        yield request


@contextmanager
def postponed() -> Iterator[None]:
    """Handle requests only after the block, in which a library calls Python and takes no error."""
    received: list[int] = []
    try:
        with ExitStack() as stack:
            for number in _REQUESTS * (threading.current_thread() is threading.main_thread()):
                if callable(handler := signal.getsignal(number)):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, lambda number, _frame: received.append(number))
            yield
    finally:
        for each in received:
            signal.raise_signal(each)


def _take_signals(request: StopRequest, stack: ExitStack) -> None:
    if threading.current_thread() is not threading.main_thread():
        return
    for number in _REQUESTS:
        theirs = signal.getsignal(number)
        # A signal that the user ignores, or a hang-up that they handle, is no request. Their choice
        # is set again all the same, in case MPI or PETSc had overridden it before.
        is_theirs = theirs == signal.SIG_IGN or (number == signal.SIGHUP and callable(theirs))
        stack.callback(signal.signal, number, theirs or signal.SIG_DFL)
        signal.signal(number, theirs if is_theirs and theirs else request.receive)


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Keep libraries that start in the block from taking signals, and undo it where they do.

    They install handlers in C, where Python's `signal` module neither sees nor restores them.
    """
    saved = [(each, signal.getsignal(each), _action_of(each)) for each in signal.valid_signals()]
    try:
        with (
            _variable("UCX_DEBUG_SIGNO", "0"),  # MPI's transport takes SIGHUP
            _variable("PETSC_OPTIONS", "-no_signal_handler", add=True),  # gmsh has a PETSc too
        ):
            yield
    finally:
        for number, handler, action in saved:
            is_set_in_python = signal.getsignal(number) != handler and handler is not None
            if _action_of(number)[0] != action[0] and not is_set_in_python:
                _sigaction(number, action, None)


def _action_of(number: int) -> ctypes.Array[ctypes.c_void_p]:
    action = _Action()
    _sigaction(number, None, action)
    return action


@contextmanager
def _variable(name: str, word: str, add: bool = False) -> Iterator[None]:
    """Set a variable of the environment that the user has not, or `add` a word to theirs."""
    theirs = os.environ.get(name)
    if theirs is not None and (not add or word in theirs):
        yield
        return
    os.environ[name] = f"{theirs} {word}" if theirs else word
    try:
        yield
    finally:
        if theirs is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = theirs
