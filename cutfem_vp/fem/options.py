"""The solver's options: the `[solvers.dolfinx]` table, or keywords of `solve`."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from cutfem_vp.errors import InputError
from cutfem_vp.spec import AS_WORD, Count, Positive, Spec


class Callback(Spec):
    """`function(result)` is called at the start, on the schedule and at the end of a run."""

    function: Callable[..., Any]
    interval: Positive | None = None
    steps: Count | None = None

    def model_post_init(self, _context: object) -> None:
        if self.interval and self.steps:
            raise InputError("steps", "give either interval or steps, not both")


def _as_callback(value: Any) -> Any:
    """Any object with these attributes will do, so that one callback serves every solver."""
    if not hasattr(value, "function"):
        return value
    return {key: getattr(value, key, None) for key in Callback.model_fields}


class Options(Spec):
    axisymmetric: bool | None = None
    """Unset: where that is exact. True also puts the inscribed tube in the place of a box."""
    mirror: bool = True
    """Whether to use the case's mirror planes."""
    tolerance: Positive | None = None
    """On Newton's step, relative to the flow: by default 1e-6, and 1e-4 in a time step."""
    max_newton_steps: Count = 150
    linear_solver: Annotated[Literal["auto", "direct", "multigrid"], AS_WORD] = "auto"
    callbacks: tuple[Annotated[Callback, BeforeValidator(_as_callback)], ...] = ()
