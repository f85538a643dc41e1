"""A result as data: what a solver hands over."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.results.flow import Flow
from cutfem_vp.results.loads import Balances, BodyResult, FaceResult

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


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
    ranks: int = 0
    """How many ranks solved it."""
    accuracy: float | None = None
    """The relative error that was wanted in the main quantities; None on a fixed grid."""
    error_estimate: float | None = None
    """Their largest relative error. It exceeds `accuracy` if the solver had to stop short."""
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
    contact: list[str] | None = None
    """The names of the body, and of the body or face that it has reached."""
    path_error: float | None = None
    """The estimated error of the bodies' positions, and of their rims' by rotation: a distance."""

    def __post_init__(self) -> None:
        self.ranks = self.ranks or self.comm.size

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

    def motion_in_box(self, body: str) -> RigidMotion:
        """The same about its pivot, also while the result is still in a body's frame."""
        center = next(each.center for each in self.case.bodies if each.name == body)
        return RigidMotion(center, *self.motion(body)) + self.case.frame_motion

    def _wall(self, body: str | None) -> Wall | Face:
        """A body's wall or a closed face by its name; by default the first body's."""
        walls: dict[str, Wall | Face] = {f.name: f for f in self.case.faces if not f.is_open}
        walls |= {wall.body.name: wall for wall in self.case.walls}
        if not self.case.walls and body not in walls:
            raise InputError("body", "this case has none; name a face, such as 'y_lower'")
        if body is not None and body not in walls:
            raise InputError("body", f"'{body}' is unknown; {suggest(body, walls)}")
        return self.case.walls[0] if body is None else walls[body]
