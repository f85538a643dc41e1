"""What a march keeps of each step: a row of the history, and the answers to compare passes by."""

from dataclasses import dataclass, field
from math import copysign, inf, isfinite
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, norm
from cutfem_vp.results.answers.answer import Answer
from cutfem_vp.results.answers.builtin import Reading, builtin_answers
from cutfem_vp.results.answers.fields import field_answers
from cutfem_vp.results.loads import passing_flow
from cutfem_vp.results.result import Result

_ABOUT_AXES = "rotation", "angular_velocity", "torque"
_OF_BODIES = "position", "velocity", "force", *_ABOUT_AXES
_PROBES = 40
"""The points at which the velocity is followed, in a flow that has no other answer."""


def _way(flow: Result) -> float:
    """The sign of the flow through the box, or else through its first port."""
    ports = (port.flow_rate for port in flow.ports.values())
    return copysign(1.0, passing_flow(flow.case, flow.faces) or next(ports, 1.0))


def row_of(flow: Result) -> dict[str, float]:
    row, case = {}, flow.case
    for name, body in flow.bodies.items():
        for kind in _OF_BODIES:
            vector = getattr(body, kind)
            is_whole = case.dimension == 3 or (kind, flow.solver) == ("torque", "dolfinx")
            first = 2 * (kind in _ABOUT_AXES and not is_whole)
            for axis in range(first, 0 if vector is None else len(vector)):
                row[f"{name}.{kind}_{AXES[axis]}"] = float(vector[axis])
    for name, port in flow.ports.items():
        row |= {f"{name}.flow_rate": port.flow_rate, f"{name}.pressure": port.pressure}
    slight = 0.0 if flow.at_rest else passing_flow(case, flow.faces)  # as it passes through zero
    row["flow_rate"] = (_way(flow) * (flow.flow_rate or 0.0) or slight) + 0.0
    for face in (face for face in case.faces if face.flow_rate is not None):
        row[f"{face.name}.pressure"] = flow.faces[face.name].pressure
    if flow.pressure_gradient is not None:
        gradient = zip(AXES, flow.pressure_gradient.tolist(), strict=False)
        row |= {f"pressure_gradient_{axis}": value for axis, value in gradient}
    if flow.drag_coefficient is not None:
        row["drag_coefficient"] = flow.drag_coefficient
    for name, found in flow.carried.items():
        row |= {f"fields.{name}.{kind}": getattr(found, kind) for kind in ("mean", "min", "max")}
        row |= {f"fields.{name}.flux.{on}": flux for on, flux in found.flux.items()}
    return row | {"dissipation": flow.dissipation or 0.0}


@dataclass
class Trace:
    """A run's answers over time, as plain data."""

    times: list[float] = field(default_factory=list)
    numbers: list[dict[str, float]] = field(default_factory=list)
    """By their keys in the JSON, with the flow's sign; and each answer's size, by its name."""
    answers: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By name: the `keys` and `accuracy` that an `Answer` has, and its `least` scale."""

    def add(self, flow: Result, outputs: list[Answer]) -> None:
        read = Reading(flow)
        numbers = read.numbers | {each.name: each.values.item() for each in outputs}
        answers = [each for each in (*builtin_answers(read), *field_answers(read)) if each.keys]
        if not (answers or outputs) and "velocity" in (self.answers or ["velocity"]):
            answers.append(_probed(flow, numbers))
        for key in numbers.keys() & {"flow_rate", "pressure_drop"}:
            numbers[key] *= _way(flow)
        kept = {k: v for k, v in numbers.items() if k.endswith("flow_rate") or ".position." in k}
        for answer in (each for each in (*answers, *outputs) if np.isfinite(each.values).all()):
            known = self.answers.setdefault(answer.name, {"keys": {}, "least": inf})
            known["keys"] |= answer.keys
            known |= {"least": min(known["least"], answer.scale), "accuracy": answer.accuracy}
            kept |= {key: numbers[key] for key in answer.keys if key in numbers}
            kept[f"size of {answer.name}"] = min(answer.scale, float(norm(answer.values).max()))
        self.times.append(flow.time or 0.0)
        self.numbers.append({key: value for key, value in kept.items() if isfinite(value)})

    def series(self, key: str) -> Array:
        """NaN where it had no value."""
        return np.array([row.get(key, np.nan) for row in self.numbers])


def _probed(flow: Result, numbers: dict[str, float]) -> Answer:
    """The velocity at some points, which are added to the numbers."""
    case = flow.case
    velocities = np.nan_to_num(flow.sample(case.wet_points[:_PROBES]).velocity)
    probed = {f"probes.{k}": value for k, value in enumerate(velocities.ravel().tolist())}
    numbers |= probed
    speed = float(norm(velocities).max()) or case.flow_scales.speed
    return Answer("velocity", velocities, speed, NotImplemented, dict.fromkeys(probed, 1.0))
