"""Whether the yield stress holds everything: by the plastic limit, and not by how slow creep is.

A flow whose loads do more work than its plastic dissipation proves that they move the fluid. That
is the upper-bound theorem, and it costs nothing. Only a flow that proves nothing needs the limit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.boundaries import Boundaries
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.limits import is_load_driven
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.errors import InputError, Interrupted
from cutfem_vp.job import DEFAULT_ACCURACY, Job, Progress
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.flow import Cells, Flow, Sample
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.result import Result
from cutfem_vp.results.tables import percent

_UNKNOWN = "the flow may be only creep: its plastic limit was not found ({})"
_CREEP = 5.0
"""A plug shears at up to this many times the regularization."""


class Threshold:
    """A job's onset of flow, found when it is needed. `solve` must take `Job.limit`."""

    def __init__(self, job: Job, solve: Callable[[Job], Result]) -> None:
        self._job, self._solve = job, solve
        case = job.case
        self.applies = not job.limit and bool(case.fluid.yield_limit) and is_load_driven(case)
        self.applies &= not any(body.is_tracked for body in case.bodies)  # their march asks
        self._limit: Result | None = None
        self._refusal = ""

    def judged[R: Result](self, result: R, plasticity: float) -> R:
        """With `at_rest`. `plasticity` is yield stress x rate over stress x rate, integrated."""
        if not (self.applies and result.converged):
            return result
        if _has_plateau(self._job.case) or (self._limit is None and plasticity < 1):
            return replace(result, at_rest=False)
        if self._limit is None and not self._refusal:
            self._limit = self._find_limit(result)
        if (limit := self._limit) is None:
            return result.warning(self._refusal)
        if limit.load_factor is not None and limit.error_estimate is not None:
            result = replace(result, at_rest=limit.load_factor >= 1)
        return result if _is_decisive(limit) else result.warning(_doubt(limit))

    def has_verdict(self, limit: Result) -> bool:
        """Whether a limit's latest pass tells all that was asked."""
        return self._job.verdict_only and limit.statistics["passes"] > 1 and _is_decisive(limit)

    def is_still(self, result: Result) -> bool:
        """Whether it is at rest, and the creep is not that of a regularization in the case."""
        return bool(result.at_rest) and _is_ideal(self._job.case)

    def settled[R: Result](self, result: R) -> R:
        """With creep taken out of its motions."""
        if self.is_still(result):
            result = _stilled(result)
        held = set() if result.is_limit else _held_bodies(result)
        bodies = {
            name: _with_hold(body, name in held, _carrier(result))
            for name, body in result.bodies.items()
        }
        return replace(result, bodies=bodies)

    def _find_limit(self, result: Result) -> Result | None:
        job = self._job

        def report(step: Progress) -> None:
            job.progress(Progress(f"finding the plastic limit: {step.stage}", step.step))

        accuracy = min(job.accuracy or DEFAULT_ACCURACY, DEFAULT_ACCURACY)
        asked = replace(job, limit=True, verdict_only=True, accuracy=accuracy, progress=report)
        try:
            return self._solve(replace(asked, spacing=None, start=None, petsc_options={}))
        except Interrupted:
            raise Interrupted(result.interrupted()) from None
        except InputError as refusal:  # its grid does not fit, though the flow's own does
            self._refusal = _UNKNOWN.format(refusal.problem)
            return None


def _stilled[R: Result](result: R) -> R:
    """Only a stream that carries everything along passes the faces."""
    stream = _carrier(result)
    faces = {
        name: replace(face, flow_rate=float(stream[AXES.index(name[0])] * (face.area or 0.0)))
        for name, face in result.faces.items()
        if name in Boundaries.model_fields  # those of a mesh's groups follow
    }
    flow, volume = _StillFlow(result.flow, result.case, stream), result.yielded_volume and 0.0
    ports = {name: replace(port, flow_rate=0.0) for name, port in result.ports.items()}
    bodies = {
        name: body if body.volume is None else replace(body, velocity=stream)
        for name, body in result.bodies.items()
    }
    result = replace(result, faces=faces, ports=ports, bodies=bodies)
    return replace(result, flow=flow, dissipation=0.0, yielded_volume=volume)


def _has_plateau(case: Case) -> bool:
    """Whether its viscosity at rest is the fluid's own, so that any load moves it."""
    return bool(getattr(case.fluid, "zero_shear_viscosity", None))


def _is_ideal(case: Case) -> bool:
    """Whether it leaves the regularization to the solver."""
    return not getattr(case.fluid, "regularization", 1.0)


def _is_decisive(limit: Result) -> bool:
    if limit.load_factor is None or limit.error_estimate is None:
        return False
    return abs(1 - 1 / max(limit.load_factor, 1e-9)) > limit.error_estimate


def _doubt(limit: Result) -> str:
    if limit.load_factor is None or limit.error_estimate is None:
        return _UNKNOWN.format(limit.message)
    return (
        f"flow starts at {limit.load_factor:.4g} times these loads, +/- "
        f"{percent(limit.error_estimate)}, so whether it moves is in doubt; ask for more accuracy"
    )


def _held_bodies(result: Result) -> set[str]:
    """At rest, all. In a flow, those that only creep in a plug, but never one that drives it."""
    case, fluid = result.case, result.case.resolved_fluid
    if result.at_rest or not fluid.yield_limit or _has_plateau(case):
        return set(result.bodies) if result.at_rest else set()
    # For the exponential regularization, the viscosity at rest is yield stress / regularization.
    creep_rate = getattr(fluid, "regularization", None) or fluid.yield_limit / fluid.law()(0.0)[0]
    rates, powers = {}, {}
    for wall in case.walls:
        name = wall.body.name
        motion = RigidMotion(wall.body.center, *result.motion(name)) + case.frame_motion
        rates[name] = motion.speed(wall.girth / 2) / wall.girth
        powers[name] = result.bodies[name].power or 0.0
    is_moving, half = result.at_rest is False, (result.dissipation or np.inf) / 2
    return {
        name
        for name, rate in rates.items()
        if rate < _CREEP * creep_rate and not (is_moving and powers[name] > half / len(rates))
    }


def _carrier(result: Result) -> Array:
    """The velocity of a fluid at rest, which a uniform stream carries along."""
    stream = result.case.stream if result.at_rest else None
    return np.zeros(result.case.dimension) if stream is None else stream


def _with_hold(body: BodyResult, is_held: bool, velocity: Array) -> BodyResult:
    if body.velocity is None or body.angular_velocity is None:
        return body
    if not is_held:
        return replace(body, held=False)
    return replace(body, velocity=velocity, angular_velocity=np.zeros(3), held=True, power=0.0)


@dataclass(frozen=True, eq=False)
class _StillFlow:
    """No velocity, and the stress and pressure with which a creeping flow bears the loads."""

    creep: Flow
    case: Case
    velocity: Array

    def sample(self, points: Array) -> Sample:
        found = self.creep.sample(points)
        fields = Fields.of(self.case.resolved_fluid, points, found)
        rate, magnitude, fluid = fields.strain_rate_tensor, fields.strain_rate, fields.local_fluid
        viscosity = np.minimum(
            fluid.law()(magnitude)[0], fluid.yield_limit / np.maximum(magnitude, 1e-300)
        )
        stress = viscosity[:, None, None] * rate
        velocity = 0 * found.velocity + self.velocity
        return replace(found, velocity=velocity, gradient=0 * found.gradient, stress=stress)

    @property
    def lines(self) -> tuple[Array, ...]:
        return self.creep.lines

    @property
    def cells(self) -> Cells | None:
        return getattr(self.creep, "cells", None)
