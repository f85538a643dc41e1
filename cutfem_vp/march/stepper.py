"""What the march drives: a state that can be taken from one time to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cutfem_vp.results.result import Result

type Saved = dict[str, Any]
"""What a checkpoint can hold: that which JSON can, and NumPy's arrays."""


@dataclass(frozen=True)
class Trial:
    """A step that has been tried, and not yet accepted."""

    time: float
    """Where it ended, which may be short of where it was to."""
    excess: float
    """Its error over what is allowed."""
    next_step: float
    """The length to try next, whether it is accepted or not."""


class Stepper:
    """Every method is collective. A step that fails raises `NotConvergedError` or `InputError`."""

    settling = 0.0
    """The time after the start, or after a jump, in which a flow may be singular."""

    @property
    def stopped(self) -> str | None:
        """Why it goes no further, such as "contact" or "rest"."""
        return None

    def begin(self, time: float, saved: Saved | None, has_changed: bool) -> bool:
        """At the start, or from what it has `saved`; the fluid or a drive may have changed since.

        Says whether it has found a new flow, for a row of the history.
        """
        raise NotImplementedError

    def limit(self, step: float | None) -> float:
        """The longest next step, up to this one. After the start or a jump there is none."""
        raise NotImplementedError

    def attempt(self, until: float, is_shown: Callable[[float], bool]) -> Trial:
        """A flow that `is_shown` at its time needs its fields, and not only its answers."""
        raise NotImplementedError

    def accept(self) -> None:
        """Make the last trial the state."""
        raise NotImplementedError

    def cross(self, after: float, is_shown: bool) -> bool:
        """Go to the time just after a jump in a drive, and say what `begin` does."""
        raise NotImplementedError

    def result(self) -> Result:
        """The present flow. The march adds the time, the history and the counts of steps."""
        raise NotImplementedError

    def columns(self) -> dict[str, float]:
        """Of the history's row, besides the bodies' and the ports' numbers, and the outputs."""
        return {}

    def saved(self) -> Saved:
        """All that it needs to go on, on the first rank at least."""
        raise NotImplementedError

    def lessons(self) -> Saved:
        """What the next pass to an accuracy should know of this one."""
        return {}

    def close(self) -> None:
        """Let go of its solver. Its result stays."""
