"""A result's numbers under their dotted keys of the JSON, and the derivative of each."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from cutfem_vp.results.answers.gas import gas_gauge
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.groups import terms_of
from cutfem_vp.results.measures.through_flow import Passage, passage_of
from cutfem_vp.results.solution import Solution


def numbers_of(result: Solution) -> dict[str, Any]:
    """As the JSON nests them. Those that do not apply are left out."""
    passage, case = passage_of(result), result.case
    fed = [f.name for f in case.faces if f.flow_rate is not None and f.name in result.faces]
    numbers = {
        "load_factor": result.load_factor,
        "critical_yield_stress": result.critical_yield_stress,
        "drag_coefficient": result.drag_coefficient,
        "flow_rate": passage.flow_rate,
        "outflow": passage.outflow,
        "pressure_drop": passage.pressure_drop,
        "pressure_gradient": result.pressure_gradient,
        "found_pressures": {name: result.faces[name].pressure for name in fed} or None,
        "dissipation": result.dissipation if result.load_factor is None else None,
        "yielded_volume": result.yielded_volume,
        "start_times": result.start_times,
        "stop_times": result.stop_times,
        "fields": {name: asdict(each) for name, each in result.carried.items()} or None,
        "bodies": {name: given(asdict(body)) for name, body in result.bodies.items()},
        "faces": {name: given(asdict(face)) for name, face in result.faces.items()},
        "ports": {name: given(asdict(port)) for name, port in result.ports.items()} or None,
    }
    return given(numbers)


def given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def dotted(value: Any, key: str = "") -> Iterator[tuple[str, float]]:
    """The numbers in nested tables and lists, each with its key."""
    if isinstance(value, dict | list | np.ndarray):
        for part, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from dotted(item, f"{key}.{part}" if key else str(part))
    else:
        yield key, float(value)


def derivative(result: Solution, key: str) -> Gauge:
    """Of the number under a key. Where there is none to be had, the dissipation's stands in."""
    case, path = result.case, key.split(".")
    if key in ("flow_rate", "outflow", "pressure_drop"):
        passage: Passage = passage_of(result)
        return Gauge(passage.of_pressure_drop if key == "pressure_drop" else passage.of_flow_rate)
    if key == "drag_coefficient" and (drag := case.drag):
        weights = drag.direction / drag.reference_force
        return Gauge(dict(dotted(weights, f"bodies.{drag.body}.force")))
    if gauge := gas_gauge(result, key):
        return gauge
    if terms := terms_of(result, key):
        return Gauge(terms)
    if path[0] == "found_pressures":
        return Gauge({f"faces.{path[1]}.pressure": 1.0})
    if path[0] == "bodies" and path[-1] == "power":
        name = key.removeprefix("bodies.").removesuffix(".power")
        (velocity, spin), body = result.motion(name), result.bodies[name]
        parts = {"force": -velocity, "torque": -spin}
        if body.velocity is not None:
            parts |= {"velocity": -body.force, "angular_velocity": -body.torque}
        return Gauge(dict(dotted(parts, f"bodies.{name}")))
    is_found = path[0] in (
        "faces",
        "ports",
        "fields",
        "pressure_gradient",
        "yielded_volume",
        "dissipation",
    )
    if is_found or (path[0] == "bodies" and path[-2] in _FOUND):
        return Gauge({key: 1.0})
    size = abs(dict(dotted(numbers_of(result))).get(key, 0.0))
    return Gauge({"dissipation": size / (result.dissipation or np.inf)})


_FOUND = "force", "torque", "velocity", "angular_velocity"
