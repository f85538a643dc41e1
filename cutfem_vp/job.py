"""What a solver is given. A solver is any function from a `Job` to a `Result`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cutfem_vp.cases.analysis.features import Feature, refuse_features
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.results.result import Result
from cutfem_vp.spec import Spec
from cutfem_vp.timeline.steps import Step

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

DEFAULT_ACCURACY = 0.005


@dataclass(frozen=True)
class Progress:
    """One report from a running solver. Every rank gets the same ones."""

    stage: str
    step: int | None = None
    residual: float | None = None
    drag_coefficient: float | None = None
    time: float | None = None
    seconds_left: float | None = None
    cells: int | None = None
    """With the rest, it is given once for each finished pass of a solve to an accuracy."""
    memory: float | None = None
    """In bytes, over all ranks."""
    answer: tuple[str, float] | None = None
    """The name and value of the most telling quantity."""
    error_estimate: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    case: Case
    solver: str
    comm: Intracomm
    spacing: float | None
    """At the bodies, from `n` or the case's grid. None asks for the solver's default."""
    options: Mapping[str, Any]
    petsc_options: Mapping[str, Any]
    petsc_options_prefix: str
    progress: Callable[[Progress], None]
    start: Result | None
    """A result of any solver, on any grid, to start from."""
    directory: Path | None
    """Where to put what is written during the run, such as checkpoints."""
    accuracy: float | None = None
    """The relative error that the user asked for. With one, `spacing` is that of the first grid."""
    limit: bool = False
    """Asks for the plastic limit in place of the flow. The result must then say `is_limit`."""
    verdict_only: bool = False
    """Of a limit: it is accurate enough once it tells whether the loads move the fluid."""
    needs_fields: bool = True
    """If not, a solver need refine only for the answers, and not for the yield surface. Nor need
    it spend time on narrowing a bar that is within the accuracy."""
    step: Step | None = None
    """Asks for the flow at the end of this step in time, with the inertia of its change."""

    @property
    def refines(self) -> bool:
        """Whether it asks for an accuracy, as one with no grid does unless a march has its own."""
        has_own = self.case.time is not None and self.solver != "transient"
        return self.accuracy is not None or (self.spacing is None and not has_own)

    def refuse(self, *features: Feature) -> None:
        """Refuse by its key any of these that the job asks for, as the solver lacks them."""
        if self.limit and "limit" in features:
            raise InputError("solver", f"'{self.solver}' finds no plastic limit; use 'steady'")
        refuse_features(self.case, self.solver, features)

    def parse_options[T: Spec](self, kind: type[T]) -> T:
        try:
            return kind(**self.options)
        except InputError as error:
            raise error.within(f"solvers.{self.solver}") from None
