"""The solver's options: `[solvers.projection]` in a case file, or keywords of `solve`."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from cutfem_vp.callbacks import Callback
from cutfem_vp.spec import AS_WORD, Count, Duration, Positive, Spec

Tolerance = Annotated[Positive, Field(lt=1)]


class Options(Spec):
    viscous_rule: Annotated[Literal["paper", "second-order"], AS_WORD] | None = None
    """By default, second-order."""
    step_tolerance: Tolerance = 1e-3
    """The estimated error of each second-order step, relative to the flow's speed."""
    cfl: Annotated[Positive, Field(le=1)] = 0.5
    tolerance: Tolerance = 1e-8
    """The residual of each linear solve, relative to its right-hand side."""
    initial_iterations: Annotated[int, Field(ge=0)] = 3
    steady_tolerance: Tolerance = 1e-5
    until_steady: bool = False
    """End a run in time early, once the flow is steady."""
    max_iterations: Count = 100_000
    """The most steps of a march to a steady state."""
    mirror: bool = True
    """Use the case's mirror planes."""
    callbacks: tuple[Callback, ...] = ()
    checkpoint_seconds: Duration = 600.0
    restart: Path | None = None
    """A checkpoint, or the folder that holds one."""
