"""A result as data: what a solver hands over."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import TYPE_CHECKING, Any, Self

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.results.flow import Flow
from cutfem_vp.results.grids.layout import Layout, cells_of
from cutfem_vp.results.groups import with_groups
from cutfem_vp.results.loads import Balances, BodyResult, FaceResult, FieldResult

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

SHORT = "short of the accuracy"


class Status(StrEnum):
    """How a solve ended."""

    CONVERGED = auto()
    SHORT = auto()
    """Its flow is solved and its error bars hold, but they are wider than was wanted."""
    INTERRUPTED = auto()
    FAILED = auto()


@dataclass(kw_only=True, eq=False, repr=False)
class Solution:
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
    ports: dict[str, FaceResult] = field(default_factory=dict)
    """By name. A solver may hand them over among the faces, under their keys in the JSON."""
    carried: dict[str, FieldResult] = field(default_factory=dict)
    """The case's fields, by name."""
    message: str = ""
    """Why the solve did not converge."""
    status: Status = Status.CONVERGED
    """Short of the default accuracy, a result still counts as `converged`."""
    shortfall: str = ""
    """Why it was refined no further, if it is short."""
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
    ranks: int = 0
    """How many ranks solved it."""
    accuracy: float | None = None
    """The relative error that was wanted in the main quantities; None on a fixed grid."""
    error_estimate: float | None = None
    """Their largest relative error. It exceeds `accuracy` if the solver had to stop short."""
    error_bars: dict[str, float] = field(default_factory=dict)
    """The absolute error of each estimated answer, by its dotted key in the summary."""
    yielded_volume: float | None = None
    """As the solver's own quadrature has it."""
    balances: Balances | None = None
    dissipation: float | None = None
    """The power that the fluid's stress turns into heat."""
    at_rest: bool | None = None
    """Whether the yield stress holds everything, where only forces and pressures drive the flow."""
    pressure_gradient: Array | None = None
    """Minus the uniform body force that was found, where `fluid.flow_rate` is given."""
    frame: RigidMotion | None = None
    """Of the body's frame that it was solved in. The flow has been turned back from it."""
    is_limit: bool = False
    """Whether this is the plastic limit, whose flow is a mechanism, and not the case's flow."""
    load_factor: float | None = None
    """The multiple of the case's loads that just moves the fluid; infinite if they do no work."""
    critical_yield_stress: float | None = None
    """The least that holds those loads; infinite if the fluid slides on its walls with any."""
    stopped: str | None = None
    """Why bodies went no further along their paths: "contact" or "rest"."""
    start_times: list[float] | None = None
    """When a yield-stress fluid began to flow in a run in time."""
    stop_times: list[float] | None = None
    """When it came to rest."""
    contact: list[str] | None = None
    """The names of the body, and of the body or face that it has reached."""
    path_error: float | None = None
    """The estimated error of the bodies' positions, and of their rims' by rotation: a distance."""

    def __post_init__(self) -> None:
        self.ranks = self.ranks or self.comm.size
        if names := {o.key: o.name for o in self.case.openings if o.key in self.faces}:
            self.ports = {name: self.faces[key] for key, name in names.items()}
            self.faces = {name: face for name, face in self.faces.items() if name not in names}
        if self.case.groups:
            self.faces, self.error_bars = with_groups(self)
        if self.status is Status.CONVERGED:  # unless the other fields tell otherwise
            if self.accuracy is not None and (self.error_estimate or 0.0) > self.accuracy:
                self.status = Status.SHORT
            elif not self.converged:
                self.status = Status.FAILED

    def failed(self, message: str, status: Status = Status.FAILED) -> Self:
        """A copy that has not converged."""
        return replace(self, converged=False, message=message, status=status)

    def interrupted(self) -> Self:
        return self.failed("interrupted", Status.INTERRUPTED)

    def warning(self, *warnings: str) -> Self:
        """A copy with more warnings."""
        return replace(self, warnings=[*self.warnings, *warnings])

    def short_of(self, reason: str, is_failure: bool) -> Self:
        """A copy that is short of its accuracy: a failure if that was asked for, else a warning."""
        error, short = self.error_estimate, replace(self, status=Status.SHORT, shortfall=reason)
        known = "is not yet known" if error is None else f"is about {100 * error:.2g}%"
        if error is not None and error >= 0.995:  # the estimate is linear, so it has broken down
            known = "is as large as the answer, and may be far past its bar"
        words = f"{SHORT} of {100 * (self.accuracy or 0):g}%: the error {known}; {reason}"
        if error is not None and error <= (self.accuracy or 0):
            words = f"{SHORT}: {reason}"
        return short.failed(words, Status.SHORT) if is_failure else short.warning(words)

    def quadrature_layout(self) -> Layout:
        """Boxes about as fine as the solver's cells, to integrate over."""
        return Layout.of(self.case, cells_of(self.flow))

    @property
    def has_paths(self) -> bool:
        """Whether its bodies were moved through a series of steady flows."""
        return "moving" in self.settings

    @property
    def drag_coefficient(self) -> float | None:
        drag = None if self.is_limit else self.case.drag
        return drag.coefficient(self.bodies[drag.body].force) if drag else None

    @property
    def moves(self) -> bool | None:
        """Of a plastic limit: whether the case's loads exceed it, as given velocities always do."""
        return (self.load_factor is None or self.load_factor < 1) if self.is_limit else None

    def motion(self, body: str) -> tuple[Array, Array]:
        """A body's velocity and angular velocity, whether they were given or found."""
        wall = self._wall(body)
        if isinstance(wall, Face):
            raise InputError("body", f"'{body}' is a face; name a body")
        given, found = wall.body, self.bodies[body]
        return (
            given.translation if found.velocity is None else found.velocity,
            given.spin if found.angular_velocity is None else found.angular_velocity,
        )

    def _wall(self, body: str | None) -> Wall | Face:
        """A body's wall or a closed face by its name; by default the first body's."""
        walls: dict[str, Wall | Face] = {f.name: f for f in self.case.faces if not f.is_open}
        walls |= {wall.body.name: wall for wall in self.case.walls}
        if body is not None and len(pieces := self.case.pieces_of(body)) == 1:
            body = pieces[0]
        if not self.case.walls and body not in walls:
            raise InputError("body", "this case has none; name a face, such as 'y_lower'")
        if body is not None and body not in walls:
            raise InputError("body", f"'{body}' is unknown; {suggest(body, walls)}")
        return self.case.walls[0] if body is None else walls[body]
