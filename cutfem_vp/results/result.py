"""The result of a solve, the same for every solver."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cutfem_vp.cases.case import Case
from cutfem_vp.results.flow import Flow
from cutfem_vp.results.loads import BodyResult, FaceResult

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(kw_only=True, eq=False)
class Result:
    case: Case
    comm: Intracomm
    converged: bool
    unknowns: int
    spacing: float
    """The cell size that was really used at the bodies."""
    bodies: dict[str, BodyResult]
    flow: Flow
    """Over the whole box, whatever symmetry was used."""
    faces: dict[str, FaceResult] = field(default_factory=dict)
    """By name (`x_lower`, ...), periodic faces included, and faces without fluid left out."""
    message: str = ""
    """Why the solve did not converge."""
    warnings: list[str] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    """A row for each Newton step or time step."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The solver's options, and what it chose for itself."""
    statistics: dict[str, float] = field(default_factory=dict)
    """Counts and timings, such as `newton_steps`, `steps` and `seconds_per_step`."""
    time: float | None = None
    """The time reached, for a run in time."""
    solver: str = ""
    seconds: float = 0.0

    @property
    def drag_coefficient(self) -> float | None:
        drag = self.case.drag
        return drag.coefficient(self.bodies[drag.body].force) if drag else None
