"""The result of a solve, the same for every solver."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.results import lattices, measures, surfaces
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.flow import Flow
from cutfem_vp.results.interchange import interpolate
from cutfem_vp.results.loads import Balances, BodyResult, FaceResult
from cutfem_vp.results.measures import YieldedRegion, choose_delta
from cutfem_vp.results.probing import probe
from cutfem_vp.results.summary import Summary, describe, summarize
from cutfem_vp.results.traction import WallTraction, wall_traction
from cutfem_vp.results.writer import write_result

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """Under MPI, whatever reads the flow is collective: call it on every rank."""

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

    def __post_init__(self) -> None:
        self.ranks = self.ranks or self.comm.size

    @property
    def drag_coefficient(self) -> float | None:
        drag = self.case.drag
        return drag.coefficient(self.bodies[drag.body].force) if drag else None

    @property
    def flow_rate(self) -> float | None:
        """The volume that passes through the box per time, if any does."""
        return measures.through_flow(self)[0]

    @property
    def pressure_drop(self) -> float | None:
        """From the inlets to the outlets; along a periodic axis, the body force x the period."""
        return measures.through_flow(self)[1]

    @cached_property
    def errors(self) -> dict[str, float] | None:
        """`l1`, `l2` and `linf` of the velocity, where the case has an exact solution."""
        return measures.velocity_errors(self)

    def motion(self, body: str) -> tuple[Array, Array]:
        """A body's velocity and angular velocity, whether they were given or found."""
        given, found = self._wall(body).body, self.bodies[body]
        return (
            given.translation if found.velocity is None else found.velocity,
            given.spin if found.angular_velocity is None else found.angular_velocity,
        )

    def sample(self, points: ArrayLike) -> Fields:
        """The fields at points, their coordinates last. Each rank may pass its own."""
        points, dimension = np.asarray(points, dtype=float), self.case.dimension
        if points.shape[-1:] != (dimension,) and points.shape != (0,):
            raise InputError("points", f"need {dimension} coordinates each, along the last axis")
        shape = points.shape[:-1] if points.size else (0,)
        return probe(self, points.reshape(-1, dimension)).reshaped(shape)

    def line(self, start: ArrayLike, end: ArrayLike, count: int = 200) -> Fields:
        """The fields at evenly spaced points from `start` to `end`."""
        return self.sample(np.linspace(np.asarray(start), np.asarray(end), count))

    def fields(self) -> Fields:
        """The fields at the centres of all cells, indexed `[i, j, k]`, on every rank."""
        centers = np.meshgrid(*lattices.midpoints(self.flow.lines), indexing="ij")
        return self.sample(np.stack(centers, axis=-1))

    def interpolate(self, space: Any, name: str = "velocity") -> Any:
        """A field as a DOLFINx `Function` in `space`, whose mesh may be any in the box."""
        return interpolate(self, space, name)

    def traction(self, body: str | None = None) -> WallTraction:
        """On a body, by default the first."""
        return wall_traction(self, self._wall(body))

    def yielded_region(self, delta: float | None = None) -> YieldedRegion:
        return measures.yielded_region(self, choose_delta(self.case, delta))

    def yield_surface(self, delta: float | None = None, refine: int = 1) -> surfaces.Surface:
        """Where the stress is (1 + delta) x the yield stress, in facets of 1 / `refine` cells."""
        return surfaces.yield_surface(self, choose_delta(self.case, delta), refine)

    def summary(self) -> Summary:
        """Everything but the fields and the history, as `cutfem-vp run --json` prints it."""
        return summarize(self)

    def table(self) -> str:
        """The summary as `cutfem-vp run` prints it."""
        return "\n\n".join(table.text() for table in describe(self.summary()))

    def save(
        self, path: str | PathLike[str], *, overwrite: bool = False, refine: int | None = None
    ) -> None:
        """Write a `.vtkhdf` file, or a `.bp` folder of the `dolfinx` solver's own functions.

        The file has `refine` points per cell and axis: by default 2 in 2D and 1 in 3D.
        """
        if Path(path).suffix == ".bp":
            self.write_vtx(path, overwrite=overwrite)
        else:
            write_result(self, Path(path), overwrite, refine)

    def write_vtx(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """For a result that has a mesh of its own to override."""
        problem = "only a result fresh from the dolfinx solver can be VTX; end the name in .vtkhdf"
        raise InputError(str(path), problem)

    def _wall(self, body: str | None) -> Wall:
        walls = {wall.body.name: wall for wall in self.case.walls}
        if not walls:
            raise InputError("body", "this case has none")
        if body is not None and body not in walls:
            raise InputError("body", f"'{body}' is unknown; {suggest(body, walls)}")
        return self.case.walls[0] if body is None else walls[body]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        drag = self.drag_coefficient
        answer = "" if drag is None else f", drag coefficient {drag:.6g}"
        return f"<Result of {self.solver} on {self.case.name!r}: {state}{answer}>"

    def _repr_html_(self) -> str | None:
        if self.comm.size > 1:
            return None  # a notebook shows a value on one rank, and the summary is collective
        return "".join(table.html() for table in describe(self.summary()))
