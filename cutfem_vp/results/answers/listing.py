"""A result's list of answers, and what tables and studies read from it."""

import numpy as np

from cutfem_vp.arrays import norm
from cutfem_vp.results.answers.answer import Answer
from cutfem_vp.results.answers.builtin import (
    Reading,
    VelocityField,
    builtin_answers,
    yielded_volume,
)
from cutfem_vp.results.answers.fields import field_answers
from cutfem_vp.results.answers.outputs import output_answers
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.measures.through_flow import passage_of
from cutfem_vp.results.solution import Solution


def answers_of(result: Solution) -> list[Answer]:
    """Collective: all that a solve to an accuracy estimates."""
    read = Reading(result)
    own = [answer for answer in builtin_answers(read) if answer.keys]
    carried = [] if result.is_limit else list(field_answers(read))
    # Where nothing flows, or only buoyancy may stir the fluid, the fields are all there is to hold.
    is_still = bool(carried) and not result.dissipation
    has_own = (
        own or is_still or (result.case.fluid.names_of_force and len(carried) > len(result.carried))
    )
    own = (own * (not is_still) if has_own else [VelocityField.of(result)]) + carried
    outputs = [answer for answer in outputs_of(result) if np.isfinite(answer.values).all()]
    return [*own, *outputs, *filter(None, [yielded_volume(read)])]


def outputs_of(result: Solution) -> list[Answer]:
    """Collective. A mechanism under loads has none, since it has no speed of its own."""
    has_outputs = result.case.outputs and result.load_factor is None
    return output_answers(Reading(result)) if has_outputs else []


def answer_differences(result: Solution, reference: Solution) -> dict[str, float]:
    """Of the built-in answers that both have, relative to the reference's scales."""
    own, read = Reading(result), Reading(reference)
    ours = {answer.name: answer for answer in (*builtin_answers(own), *field_answers(own))}
    differences = {
        answer.name: answer.relative(answer.distance(ours[answer.name]))
        for answer in (*builtin_answers(read), *field_answers(read))
        if answer.name in ours and not answer.name.endswith(".mean")
    }
    if result.has_paths and reference.has_paths and (travel := reference.statistics["travel"]):
        ends = [
            (result.bodies[w.body.name], reference.bodies[w.body.name], w.girth / 2)
            for w in read.free
        ]
        differences["position"] = max((_apart(*each) for each in ends), default=0.0) / travel
    return differences


def _apart(ours: BodyResult, theirs: BodyResult, radius: float) -> float:
    """How far apart two paths end, with the rotation taken at this radius."""
    from scipy.spatial.transform import Rotation

    turn = Rotation.from_rotvec(ours.rotation) * Rotation.from_rotvec(theirs.rotation).inv()
    assert ours.position is not None and theirs.position is not None
    return float(norm(ours.position - theirs.position) + radius * turn.magnitude())


def shared_bars(result: Solution) -> dict[str, float]:
    """The error bars of a result that has only one relative estimate for its built-in answers."""
    if result.error_estimate is None:
        return {}
    return {
        key: result.error_estimate * answer.scale * factor
        for answer in builtin_answers(Reading(result))
        for key, factor in answer.keys.items()
    }


def headline(result: Solution) -> tuple[str, float] | None:
    """The name and value of the most telling answer: one that the case does not prescribe."""
    case, passage = result.case, passage_of(result)
    if result.load_factor is not None:
        return "load_factor", result.load_factor
    if result.drag_coefficient is not None:
        return "drag_coefficient", result.drag_coefficient
    for body in (body for body in case.bodies if body.is_free):
        velocity, spin = result.motion(body.name)
        name, motion = (
            ("speed", velocity)
            if (body.moves_freely and not any(body.torque or ())) or any(body.force or ())
            else ("spin", spin)
        )
        return f"{body.name}.{name}", float(norm(motion))
    if not case.is_closed and passage.flow_rate is not None and passage.pressure_drop is not None:
        name = "pressure_drop" if case.is_fed else "flow_rate"
        return name, getattr(passage, name)
    for body in sorted(case.bodies, key=lambda body: (not body.is_driven, not body.gas)):
        found = result.bodies[body.name]
        if body.is_tracked and body.fluid_inside:
            assert found.upper is not None and found.lower is not None
            return f"{body.name}.extent", float(np.max(found.upper - found.lower))
        if body.gas and found.velocity is not None:
            return f"{body.name}.speed", float(norm(found.velocity))
        name, load = ("torque", found.torque) if body.spin.any() else ("force", found.force)
        return f"{body.name}.{name}", float(norm(load))
    return None if result.dissipation is None else ("dissipation", result.dissipation)
