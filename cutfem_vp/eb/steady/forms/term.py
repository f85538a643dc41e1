"""A term of the weak form. The equations are a list of them."""

from dataclasses import dataclass

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns


@dataclass(frozen=True)
class Stage:
    """Of the continuation. The default is the true law, without inertia."""

    softening: float = 0.0
    reynolds: float = 0.0
    predicts: bool = False
    """Whether Newton's stress variable first becomes what the last tangent gives."""


class Term:
    """Its vectors are complete, and its tangent is that at the last state of `add_residual`.

    A pointwise term in the velocity writes its tangent into `Momentum`, whose kernels apply all of
    those at once, or their transpose. It adds only what they leave out.
    """

    def lag(self, state: Unknowns) -> None:
        """Take any coefficients that a Newton step holds fixed."""

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        """By default the term is linear."""
        self.add_tangent(state, out)

    def add_tangent(self, change: Unknowns, out: Sums) -> None:
        """By default it has none but what is in `Momentum`."""

    def add_transpose(self, dual: Unknowns, out: Sums) -> None:
        """By default the tangent is symmetric."""
        self.add_tangent(dual, out)

    def resultant(self, state: Unknowns) -> Array | float:
        """Collective: the force on the fluid as a whole that is no reaction of a wall."""
        return 0.0
