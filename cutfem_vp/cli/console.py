"""Who prints what where, and how a command ends. Under MPI only rank 0 speaks."""

from __future__ import annotations

import json
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import TYPE_CHECKING, Any

from cutfem_vp.cli.streams import print_line
from cutfem_vp.errors import NO_ROOM, InputError, NotConvergedError, SetupError
from cutfem_vp.parallel import is_launched, world

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from cutfem_vp.cli.progress import Display
    from cutfem_vp.job import Progress

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

_PATIENCE = 10.0
"""Seconds that a failed rank waits for the others to fail too, before it ends them."""


class Console:
    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self._display: Display | None = None
        self.until_done = ExitStack()
        """What the command holds until its work is over."""
        self._is_working = False
        self._held: list[str] = []
        self._summary: dict[str, Any] | None = None
        # A communicator of its own, where a failed rank cannot be mistaken for a working one.
        self._failures: Intracomm | None = None
        if is_launched():
            with suppress(ImportError, RuntimeError):
                self._failures = world().Dup()
        self.speaks = self._failures is None or self._failures.rank == 0

    @contextmanager
    def working(self, quiet: bool) -> Iterator[None]:
        """Show progress, and keep standard output for the answer, whatever libraries print."""
        from cutfem_vp.cli.progress import choose_display

        self._is_working = True
        sys.stdout.flush()
        original = os.dup(1)
        os.dup2(2, 1)
        try:
            with redirect_stdout(sys.stderr), choose_display(self.speaks and not quiet) as display:
                self._display = display
                with self.until_done:
                    yield
        finally:
            os.dup2(original, 1)
            os.close(original)
            self._is_working, self._display = False, None
        self._release()

    def progress(self, report: Progress) -> None:
        if self._display:
            self._display.show(report)

    def answer(self, text: str) -> None:
        """Print an answer to standard output, once the work is over."""
        self._held.append(text)
        if not self._is_working:
            self._release()

    def _release(self) -> None:
        held, self._held = self._held, []
        if held and self.speaks and not print_line("\n".join(held), sys.stdout):
            raise InputError("standard output", "has no room for the answer; send it elsewhere")

    def conclude(
        self, summary: dict[str, Any], table: Callable[[], str], warnings: Iterable[str] = ()
    ) -> None:
        """A table shows its own warnings. Beside JSON, they go to standard error too."""
        self._summary = summary
        self.answer(json.dumps(summary, indent=2) if self.as_json else table())
        for warning in warnings if self.as_json else ():
            self.note(f"warning: {warning}")

    def note(self, text: str) -> None:
        """Print one line to standard error."""
        if self.speaks:
            print_line("".join(c if c.isprintable() else " " for c in text), sys.stderr)

    def fail(self, error: BaseException) -> int:
        """Say what went wrong, end the other ranks if they go on working, and give the status."""
        status, message = _explain(error)
        alone = not self._all_failed()
        if self._summary is not None and self.as_json and status != INTERRUPTED:
            self._held = []  # the summary goes into one object with the error
        with suppress(InputError):
            self._release()
        self.speaks |= alone
        if message is None:
            message = f"{type(error).__name__}: {error}"
            if self.speaks:
                traceback.print_exception(error)
        else:
            self.note(message if status == INTERRUPTED else f"error: {message}")
        if self.as_json and (self._summary is None or status != INTERRUPTED):
            failure = {"error": message, "key": getattr(error, "key", None) or None}
            with suppress(InputError):
                self.answer(json.dumps((self._summary or {}) | failure))
        if alone and self._failures is not None:
            time.sleep(0.2)  # the launcher drops output that it has not passed on yet
            self._failures.Abort(status)
        return status

    def _all_failed(self) -> bool:
        if self._failures is None:
            return True
        request, deadline = self._failures.Ibarrier(), time.monotonic() + _PATIENCE
        with suppress(KeyboardInterrupt):
            while time.monotonic() < deadline:
                if request.Test():
                    return True
                time.sleep(0.02)
        return False


def _explain(error: BaseException) -> tuple[int, str | None]:
    """The exit status and one line, or no line for a fault of the program's own."""
    match error:
        case KeyboardInterrupt():
            return INTERRUPTED, "; ".join(["interrupted", *getattr(error, "__notes__", [])])
        case InputError() | SetupError():
            return BAD_INPUT, str(error)
        case NotConvergedError():
            return FAILED, str(error)
        case MemoryError():
            return FAILED, "out of memory; use a smaller -n, or more nodes"
        case OSError() if error.errno in NO_ROOM:
            return BAD_INPUT, f"{error.filename or 'a file'}: {error.strerror}; make room"
    return FAILED, None
