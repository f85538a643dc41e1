"""One implicit step in time, as a solver needs to know it. All is in the case's units.

The second-order backward difference gives the rate of change of any quantity q as

    rate x q + sum over the levels of weight x (q at that level).

Near a body that moves, a level is read where the point would then have been, had it moved with the
body. The flow is smooth along such a course, and not at a fixed place that the wall has just left.
The fluid's convection is then relative to that `drift`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.formula import evaluate
from cutfem_vp.parallel import together
from cutfem_vp.results.measures.probing import probe, solid_velocity
from cutfem_vp.results.result import Result

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True, eq=False)
class Level:
    """The state at an earlier time. At the start it may have no result."""

    time: float
    result: Result | None
    poses: Array
    motions: Array
    """[body, 6], like the poses; see `paths/kinematics`."""


@dataclass(frozen=True, eq=False)
class Step:
    time: float
    """At its end."""
    case: Case
    """With the bodies in their places and with their drives then. All else is to be read then."""
    levels: tuple[Level, ...]
    """The latest first. With one, the rule is Euler's."""
    origins: Callable[[Array, Level], Array] | None = None
    """Where points of the box are read at a level, if the walls move."""
    masses: Array | None = None
    """[body, 6, 6]. The bodies' own inertia takes the loads `masses` x motions + `momenta`."""
    momenta: Array | None = None

    @property
    def length(self) -> float:
        return self.time - self.levels[0].time

    @property
    def ratio(self) -> float:
        """To the step before; zero if that does not count."""
        latest, before = self.levels[0], self.levels[-1]
        return 0.0 if latest is before else self.length / (latest.time - before.time)

    @property
    def rate(self) -> float:
        return (1 + 2 * self.ratio) / (1 + self.ratio) / self.length

    @property
    def weights(self) -> Array:
        ratio = self.ratio
        return np.array([-1 - ratio, ratio**2 / (1 + ratio)])[: len(self.levels)] / self.length

    @property
    def trend(self) -> Array:
        """The levels' weights in the straight line through them, at the step's end."""
        return np.array([1 + self.ratio, -self.ratio])[: len(self.levels)]

    def places(self, points: Array, level: Level) -> Array:
        return self.origins(points, level) if self.origins else points

    def drift(self, points: Array) -> Array:
        moves = [self.places(points, level) - points for level in self.levels]
        return np.tensordot(self.weights, moves, 1)

    def velocity(self, points: Array, level: Level, comm: "Intracomm") -> Array:
        """Collective: at a level. Within a body it is the body's own."""
        places, initial = self.places(points, level), self.case.initial.velocity
        if level.result is None:
            with together(comm):  # a user's function may fail on one rank's points alone
                return 0 * places if initial is None else np.nan_to_num(evaluate(initial, places))
        velocity = probe(level.result, places, level.result.spacing / 2).velocity
        is_solid = ~np.isfinite(velocity[:, 0])
        velocity[is_solid] = solid_velocity(level.result, places[is_solid])
        return velocity
