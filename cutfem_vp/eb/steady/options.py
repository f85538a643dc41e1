"""The steady solver's options."""

from typing import Annotated, Literal

from cutfem_vp.spec import AS_WORD, Count, Positive, Spec


class Options(Spec):
    tolerance: Positive = 1e-4
    """On the unbalanced stress over the stress. Strong inertia and slip lower the default."""
    max_steps: Count = 100
    """Of Newton's method, on each grid."""
    graded: bool = True
    """Whether the cells of a given spacing widen away from the bodies."""
    axisymmetric: bool | None = None
    """By default, wherever it is exact. If asked for, the box may become its inscribed tube."""
    section: bool = True
    """Whether a flow that does not vary along a periodic axis is solved in its cross-section."""
    sector: bool = True
    """Whether only half is solved of a closed vessel whose rotor is the same after half a turn."""
    linear_solver: Annotated[Literal["auto", "direct", "multigrid"], AS_WORD] = "auto"
    """A direct solve is only for a plane, a meridian or a section."""
    max_memory: Positive | None = None
    """In gigabytes over all ranks, for refining. By default, what is free."""
