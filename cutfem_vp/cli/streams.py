"""Printing that neither an encoding nor a closed pipe can make fail."""

import os
import signal
from typing import Any


def print_line(text: str, stream: Any) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc, as it starts, makes that signal abort
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
