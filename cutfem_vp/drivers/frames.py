"""Solving in the frame in which the flow is steady, and turning the result back to the box's.

In any other frame a steady solve leaves out density x du/dt. Without inertia that is nothing, and
the flow is exact for the instant at which the bodies are where the case has them.
"""

from dataclasses import dataclass, replace

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.analysis import steadiness
from cutfem_vp.cases.analysis.steadiness import Motions, find_frame, keeps_place
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.frames import FramedCase
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.drivers.relay import Solver, relay
from cutfem_vp.errors import InputError
from cutfem_vp.job import DEFAULT_ACCURACY, Job, Progress
from cutfem_vp.results.flow import DerivedFlow, Sample
from cutfem_vp.results.loads import BodyResult, FaceResult
from cutfem_vp.results.result import Result

_NOISE = 1e-3
"""The part of a free body's speed under which a component of its motion counts as none."""
_MOST_FRAMES = 10
_NEAR = 2.0
"""In girths. A wall that a body heads for is no far field if it is nearer."""


def solve_in_frame(solve: Solver, job: Job) -> Result:
    case = job.case
    is_free = any(body.is_free for body in case.bodies)
    if not case.fluid.density:
        return solve(job)
    first = solve(job) if is_free else None  # it tells how the free bodies move
    if first is not None and (not first.converged or first.at_rest):
        return first
    motions = steadiness.given_motions(case) if first is None else _found_motions(first)
    moving = [w.body.name for w in case.walls if not keeps_place(case, w, motions[w.body.name])]
    reynolds = max((_reynolds(case, motions[name]) for name in moving), default=0.0)
    # Inertia changes an answer by less than the Reynolds number.
    matters = reynolds > (job.accuracy or DEFAULT_ACCURACY)
    is_asked = bool(motions.get(case.domain.frame or ""))
    if not (matters or is_asked):
        return first or solve(job)

    name = (case.domain.frame or "") if is_asked else moving[0]
    frame = _choose(case, name, motions, is_asked)
    if isinstance(frame, RigidMotion):
        try:
            result = _solve_from(solve, replace(job, start=first or job.start), name, frame)
        except InputError as error:
            if is_asked or error.key != "domain.frame":
                raise
            frame = f"'{job.solver}' cannot solve in its frame, as 'steady' and 'dolfinx' do"
        else:
            if first is not None:
                result = replace(_follow(solve, job, name, frame, result), at_rest=first.at_rest)
            if wall := _wall_ahead(case, name, frame):
                return result.warning(_snapshot(name, reynolds, f"it is near the wall {wall}"))
            return result
    return (first or solve(job)).warning(_snapshot(name, reynolds, frame))


def _choose(case: Case, name: str, motions: Motions, is_asked: bool) -> RigidMotion | str:
    """A body's frame, or the reason why none is taken."""
    if case.time is not None:
        return "it stays in its place throughout a run in time"
    if case.domain.frame and not is_asked:
        return f"domain.frame is '{case.domain.frame}'"
    frame = find_frame(case, name, motions)
    if isinstance(frame, RigidMotion):
        return frame
    if is_asked:
        raise steadiness.unsteady_frame(name, frame)
    return f"no frame makes it steady, since {frame}"


def _snapshot(name: str, reynolds: float, reason: str) -> str:
    return (
        f"the flow is a frozen snapshot, without the inertia of its change as '{name}' moves "
        f"(Re {reynolds:.2g} by the apparent viscosity): {reason}"
    )


def _reynolds(case: Case, motion: RigidMotion) -> float:
    scales = case.flow_scales
    speed = motion.speed(scales.length / 2)
    viscosity = case.resolved_fluid.law()(speed / scales.length)[0]
    return float(case.fluid.density * speed * scales.length / viscosity)


def _wall_ahead(case: Case, name: str, frame: RigidMotion) -> str | None:
    wall = next(wall for wall in case.walls if wall.body.name == name)
    for face in (face for face in case.faces if face.condition.type == "wall"):
        is_crossed = abs(frame.velocity[face.axis]) > 0.1 * norm(frame.velocity)
        gap = wall.distance(case.wet_samples(face)).min(initial=np.inf) if is_crossed else np.inf
        if gap < _NEAR * wall.girth:
            return face.name
    return None


def _found_motions(result: Result) -> dict[str, RigidMotion]:
    motions = {}
    for wall in result.case.walls:
        motion = RigidMotion(wall.body.center, *result.motion(wall.body.name))
        if wall.body.is_free:
            motion = motion.above(_NOISE * motion.speed(wall.girth), wall.girth)
        motions[wall.body.name] = motion
    return motions


def _follow(solve: Solver, job: Job, name: str, frame: RigidMotion, result: Result) -> Result:
    """Change the frame's speed by the secant method, until a free body stays in it."""
    tolerance = (result.accuracy or _NOISE) / 10
    unit = np.append(frame.velocity, frame.spin * job.case.flow_scales.length)
    # A multiple of the first frame, and by how much the body outruns it; first, the box's.
    before, factor = (0.0, 1.0), 1.0
    for _ in range(_MOST_FRAMES):
        if not result.converged:
            return result
        found = _found_motions(result)[name]
        own = np.append(found.at(frame.origin), found.spin * job.case.flow_scales.length)
        lead = float(own @ unit / (unit @ unit)) - factor
        slope = (lead - before[1]) / (factor - before[0])
        step = -lead / slope if slope < 0 else lead
        if abs(step - lead) <= tolerance * abs(factor + lead):  # the change in the body's speed
            return result
        before, factor = (factor, lead), factor + step
        job.progress(Progress(f"following '{name}' with the frame"))
        scaled = RigidMotion(frame.origin, factor * frame.velocity, factor * frame.spin)
        result = _solve_from(solve, replace(job, start=result), name, scaled)
    return result.failed(f"no frame was found in which '{name}' stays")


def _solve_from(solve: Solver, job: Job, name: str, frame: RigidMotion) -> Result:
    case, start = FramedCase.of(job.case, frame), job.start
    if start is not None:
        start = replace(
            _carried(start, -frame), case=case if start.case == job.case else start.case
        )

    def finish(result: Result) -> Result:
        return replace(in_box(result), settings=result.settings | {"frame": name})

    return relay(solve, replace(job, case=case, start=start), finish)


def in_box(result: Result) -> Result:
    """As it is seen from the box, if it was solved in a body's frame."""
    if not isinstance(framed := result.case, FramedCase):
        return result
    case, frame = framed.in_box, framed.frame
    if framed.fluid != case.fluid:  # the solver has lowered the regularization
        with unchecked():
            case = case.replace(fluid=framed.fluid)
    faces = _carried_faces(result.faces, case, frame.velocity)
    return replace(_carried(result, frame), case=case, faces=faces, frame=frame)


def _carried(result: Result, frame: RigidMotion) -> Result:
    """Add the frame's motion to the flow and to the bodies. Loads are the same in every frame."""

    def carried(name: str, center: Array) -> BodyResult:
        found, own = result.bodies[name], RigidMotion(center, *result.motion(name)) + frame
        noise = np.inf if found.held else 1e-12 * frame.speed(result.spacing)
        own = own.above(noise, result.spacing)
        power = 0.0 - float(found.force @ own.velocity + found.torque @ own.spin)
        if found.velocity is None:
            return replace(found, power=power)
        return replace(found, velocity=own.velocity, angular_velocity=own.spin, power=power)

    bodies = {body.name: carried(body.name, body.center) for body in result.case.bodies}
    return replace(result, bodies=bodies, flow=_CarriedFlow(result.flow, frame))


def _carried_faces(
    faces: dict[str, FaceResult], case: Case, velocity: Array
) -> dict[str, FaceResult]:
    walls, carried = [face.name for face in case.faces if face.condition.type == "wall"], {}
    for axis, side in np.ndindex(case.dimension, 2):
        if velocity[axis] and (face := faces.get(name := face_name(axis, side))):
            rate = 0.0 if name in walls else face.flow_rate + velocity[axis] * (face.area or 0.0)
            carried[name] = replace(face, flow_rate=float(rate))
    return faces | carried


@dataclass(frozen=True, eq=False)
class _CarriedFlow(DerivedFlow):
    frame: RigidMotion

    def sample(self, points: Array) -> Sample:
        found = self.source.sample(points)
        velocity = found.velocity + self.frame.at(points)
        return replace(found, velocity=velocity, gradient=found.gradient + self.frame.gradient)
