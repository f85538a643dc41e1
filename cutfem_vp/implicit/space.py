"""What implicit steps ask of a solver in space."""

from dataclasses import dataclass

from cutfem_vp.cases.case import Case
from cutfem_vp.march.stepper import Saved
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.steps import Level, Step


@dataclass(frozen=True, eq=False)
class Solved:
    """A step's flow. Speeds are in the case's units."""

    result: Result
    size: float
    """Of the velocity, in a norm that follows thin layers: L4."""
    bend: float
    """The same of what the step's `trend` misses."""
    fastest: float
    kinetic_energy: float
    volume: float
    """Of the fluid."""
    plasticity: float
    """See `Threshold.judged`."""
    other_bend: float = 0.0
    """Of the carried fields, relative to their ranges."""


class Discretization:
    """A solver in space, for one pass. Every method is collective."""

    def solve(self, step: Step, leniency: float) -> Solved:
        """With so many times its tolerance."""
        raise NotImplementedError

    def accept(self, level: Level) -> None:
        """The last flow is that of this level."""
        raise NotImplementedError

    def saved(self, levels: tuple[Level, ...]) -> Saved:
        """Their flows, if it has checkpoints."""
        raise NotImplementedError

    def restored(self, saved: Saved, levels: list[Level], cases: list[Case]) -> list[Level]:
        """With their results."""
        raise NotImplementedError

    def lessons(self) -> Saved:
        """For the next pass's `Setting`."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Setting:
    """What a pass gives its discretization."""

    case: Case
    """With its regularization."""
    tolerance: float
    lowering: float
    """The regularization over the default one."""
    lessons: Saved
