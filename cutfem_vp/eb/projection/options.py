"""The solver's options: `[solvers.projection]` in a case file, or keywords of `solve`."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from cutfem_vp.callbacks import Callback
from cutfem_vp.geometry.primitives import check_corners
from cutfem_vp.spec import AS_WORD, Count, Duration, Point, Positive, Spec

Tolerance = Annotated[Positive, Field(lt=1)]
Features = Annotated[
    tuple[Annotated[Literal["density", "vorticity", "shear", "yield"], AS_WORD], ...],
    BeforeValidator(lambda value: (value,) if isinstance(value, str) else value),
]


class RefinedBox(Spec):
    lower: Point
    upper: Point
    level: Count | None = None
    """By default, the finest."""

    def model_post_init(self, _context: object) -> None:
        check_corners(self.lower, self.upper)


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
    levels: Annotated[int, Field(ge=0, le=12)] = 0
    """How many times the grid is refined by two. `n` is the finest level's."""
    refine: Features = ("density", "vorticity", "shear", "yield")
    """What the levels follow, besides walls and boxes."""
    refine_threshold: Tolerance = 0.1
    """The most change across a cell, relative to the flow's speed or to the density."""
    refine_boxes: tuple[RefinedBox, ...] = ()
    regrid_steps: Count = 20
    brick: Literal[8, 16, 32] = 16
    """The most cells along each side of the unit of refinement."""
    callbacks: tuple[Callback, ...] = ()
    checkpoint_seconds: Duration = 600.0
    restart: Path | None = None
    """A checkpoint, or the folder that holds one."""

    @property
    def adapts(self) -> bool:
        """Whether the levels follow the flow."""
        return bool(self.levels and self.refine)
