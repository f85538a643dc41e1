"""The ways in which a run can fail."""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
"""The system's errors for a full disk, a spent quota and a limit on a file's size."""

# Words whose nearest spelling is not their nearest meaning.
_MEANT = {
    "body": "bodies",
    "consistency": "viscosity",
    "diameter": "radius",
    "inflow": "velocity",
    "inlet": "velocity",
    "n": "flow_index",
    "no-slip": "wall",
    "noslip": "wall",
    "outlet": "outflow",
    "path": "file",
    "position": "center",
    "symmetry": "slip",
    "velocity": "value",
    "viscosity": "consistency",
}


class InputError(ValueError):
    """Bad input. `key` says where it is, as a dotted path, and `problem` how to cure it."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem

    def within(self, parent: str) -> "InputError":
        """The same error, seen from the table that holds `parent`."""
        return InputError(".".join(part for part in (parent, self.key) if part), self.problem)


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Put `key` in front of the key of any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        raise error.within(key) from None


class SetupError(RuntimeError):
    """The machine lacks something that a solver needs. The message says what to install."""


class NotConvergedError(RuntimeError):
    """A solve ended without an answer. `result` holds its last state."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(KeyboardInterrupt):
    """A solve was stopped by Ctrl-C, SIGTERM or a hang-up. `result` holds its latest state.

    If the signal came in the last step, the solve is `finished` and that is its final result.
    """

    def __init__(self, result: Any, finished: bool = False) -> None:
        super().__init__("interrupted")
        self.result = result
        self.finished = finished


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown word: the nearest known one, or else all of them."""
    known = list(known)
    nearest = [_MEANT[word]] if _MEANT.get(word) in known else get_close_matches(word, known, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(known)}"
