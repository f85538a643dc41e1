"""The solver's options: the `[solvers.dolfinx]` table, or keywords of `solve`."""

from typing import Annotated, Literal

from cutfem_vp.callbacks import Callback
from cutfem_vp.spec import AS_WORD, Count, Positive, Spec

MESHING_SECONDS = 300.0


class Options(Spec):
    axisymmetric: bool | None = None
    """Unset: where that is exact. True also puts the inscribed tube in the place of a box."""
    section: bool | None = None
    """Whether to solve a duct in its cross-section. Unset: where an accuracy is asked for."""
    mirror: bool = True
    """Whether to use the case's mirror planes."""
    tolerance: Positive | None = None
    """On Newton's step, relative to the flow: 1e-6 on a fixed mesh, and 1e-4 in a time step."""
    max_newton_steps: Count = 150
    max_meshing_seconds: Positive = MESHING_SECONDS
    """For each mesh. gmsh never finishes on some parts."""
    linear_solver: Annotated[Literal["auto", "direct", "multigrid"], AS_WORD] = "auto"
    callbacks: tuple[Callback, ...] = ()
