"""Continuation in the regularization and in inertia: the way from an easy flow to the true one.

The law is evaluated at sqrt(rate^2 + softening^2), for ever smaller softenings (see `Fluid.law`),
while the Reynolds number grows. Softenings are strain rates in the case's own scales.
"""

from dataclasses import dataclass
from math import inf

from cutfem_vp.rheology.fluid import Fluid

NEWTONIAN = inf
"""The softening of a start from rest, which stands for a uniform viscosity and no inertia."""
COLD, WARM = 0.1, 0.01
"""The first softening after a Newtonian start, and after a start from another flow."""
STRONG_INERTIA = 25.0
"""Higher Reynolds numbers are approached in stages."""


@dataclass(frozen=True)
class Pace:
    """How fast an iteration can follow. Exact linear solves keep up with longer strides."""

    sharpening: float = 4.0
    """Each stage divides the softening by this."""
    keeping_up: float = 0.5
    """The next stage is taken up only while the residual is less than this."""
    negligible: float = 0.6
    """A softening is dropped once it leaves this part of the viscosity at rest."""
    least: float = 1e-12
    """So is any that is smaller than this."""
    first_reynolds: float = STRONG_INERTIA
    inertia_growth: float = 2.0


class Continuation:
    """The present stage is `softening` and `reynolds`. Call `advance` after each step."""

    def __init__(
        self,
        fluid: Fluid,
        rate: float,
        softening: float = NEWTONIAN,
        reynolds: float = 0.0,
        pace: Pace | None = None,
    ) -> None:
        """Start at `softening`, towards this fluid and Reynolds number. `rate` is the case's."""
        self._law, self._rate, self._pace = fluid.law(), rate, pace or Pace()
        self._true_reynolds = reynolds
        from_rest = softening == NEWTONIAN
        self.softening = softening if from_rest else self._useful(softening)
        self.reynolds = 0.0 if from_rest else reynolds

    @property
    def is_finished(self) -> bool:
        """Whether the stage is the true problem."""
        return self.softening == 0 and self.reynolds == self._true_reynolds

    @property
    def stage(self) -> str:
        """The stage in words, for reports of progress."""
        if self.softening == NEWTONIAN:
            return "Newtonian start"
        if self.reynolds < self._true_reynolds:
            return f"{self.reynolds / self._true_reynolds:.0%} of the inertia"
        return f"softened by {self.softening:.1e}" if self.softening else "Newton"

    def advance(self, residual: float) -> bool:
        """Take up the next stage if this residual allows it, and say whether that happened."""
        pace = self._pace
        if self.softening == NEWTONIAN:
            self.softening = self._useful(COLD)
        elif residual < pace.keeping_up and not self.is_finished:
            self.softening = self._useful(self.softening / pace.sharpening)
        else:
            return False
        # Until its plugs have formed, a flow's local Reynolds number is far above the true one's.
        if self.softening < WARM or self._true_reynolds <= pace.first_reynolds:
            reynolds = max(pace.first_reynolds, pace.inertia_growth * self.reynolds)
            self.reynolds = min(self._true_reynolds, reynolds)
        return True

    def _useful(self, softening: float) -> float:
        """The softening, or zero if it hardly changes the viscosity at rest."""
        (softened, at_rest), _ = self._law([softening * self._rate, 0.0])
        is_slight = self._pace.negligible < softened / at_rest < 1 / self._pace.negligible
        return 0.0 if is_slight or softening <= self._pace.least else softening
