"""A result without its fields, as plain data, and the words for its parts."""

import re
from dataclasses import asdict
from typing import Any

from cutfem_vp.arrays import AXES
from cutfem_vp.cases.analysis.equipment import is_speed_imposed, rotors, tip_speed
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.limits import is_load_driven
from cutfem_vp.results.measures.integrals import outflow, through_flow
from cutfem_vp.results.measures.traction import WallSlip
from cutfem_vp.results.measures.yielding import bingham_number
from cutfem_vp.results.output import plain
from cutfem_vp.results.solution import Solution

VERSION = 1
SHORT = "short of the accuracy"
"""How the message or warning of a solve begins, if it stopped before it was that accurate."""

type Summary = dict[str, Any]


def summarize(
    result: Solution, errors: dict[str, float] | None, slip: dict[str, WallSlip]
) -> Summary:
    """Keys that do not apply to the result are left out."""
    case = result.case
    fluid, scales = case.fluid if case.fluid.is_exact else case.resolved_fluid, case.reported_scales
    flow_rate, pressure_drop = through_flow(result)
    has_regularization = fluid.yield_limit and not result.is_limit
    fed = [f.name for f in case.faces if f.flow_rate is not None and f.name in result.faces]
    summary = {
        "version": VERSION,
        "case": case.name,
        "units": si_units(case) or None,
        "solver": result.solver,
        "converged": bool(result.converged),
        "message": result.message or None,
        "warnings": result.warnings,
        "accuracy": result.accuracy,
        "error_estimate": result.error_estimate,
        "estimated": None if result.error_estimate is None else estimated(case, result.is_limit),
        "balances": result.balances and asdict(result.balances),
        "at_rest": result.at_rest,
        "load_factor": result.load_factor,
        "critical_yield_stress": result.critical_yield_stress,
        "moves": result.moves,
        "unknowns": int(result.unknowns),
        "seconds": result.seconds,
        "ranks": result.ranks,
        "spacing": result.spacing,
        "n": case.scales.length / result.spacing,
        "model": fluid.model,
        "regularization": getattr(fluid, "regularization", None) if has_regularization else None,
        "regularization_chosen": (has_regularization and _regularization_chosen(result)) or None,
        "bingham": bingham_number(case),
        "reynolds": fluid.density * scales.speed * scales.length / scales.viscosity,
        "scales": _scales(case),
        "time": result.time,
        "stopped": result.stopped,
        "contact": result.contact,
        "path_error": result.path_error,
        "steps": result.statistics.get("steps"),
        "seconds_per_step": result.statistics.get("seconds_per_step"),
        "drag_coefficient": result.drag_coefficient,
        "flow_rate": flow_rate,
        "outflow": outflow(result),
        "pressure_drop": pressure_drop,
        "pressure_gradient": result.pressure_gradient,
        "found_pressures": {name: result.faces[name].pressure for name in fed} or None,
        "dissipation": result.dissipation if result.load_factor is None else None,
        "errors": errors,
        "bodies": {name: _given(asdict(body)) for name, body in result.bodies.items()},
        "faces": {name: asdict(face) for name, face in result.faces.items()},
        "slip": {name: asdict(wall) for name, wall in slip.items()} or None,
        "statistics": result.statistics,
        "settings": result.settings,
    }
    return plain(_given(summary))


def si_units(case: Case) -> dict[str, str]:
    """The unit of each kind of number, if the case is in SI. In 2D, totals are per length."""
    if case.units is None:
        return {}
    totals = {"force": "N", "torque": "N m", "power": "W", "dissipation": "W"}
    flow = "m^2/s" if case.dimension == 2 else "m^3/s"
    return {
        **{kind: unit + "/m" * (case.dimension == 2) for kind, unit in totals.items()},
        **dict.fromkeys(["flow_rate", "outflow"], flow),
        **dict.fromkeys(["length", "spacing", "position", "path_error", "gap"], "m"),
        **dict.fromkeys(["speed", "velocity", "greatest_slip", "mean_slip"], "m/s"),
        **dict.fromkeys(["pressure", "pressure_drop", "stress", "critical_yield_stress"], "Pa"),
        "pressure_gradient": "Pa/m",
        **dict.fromkeys(["regularization", "strain_rate"], "1/s"),
        "angular_velocity": "rad/s",
        "rotation": "rad",
        "time": "s",
    }


def with_unit(label: str, quantity: str, units: dict[str, str] | None) -> str:
    """The label of a quantity such as `ball.force_z`, with its unit in brackets if it has one."""
    unit = (units or {}).get(re.sub(r"^.*\.|_[xyz]$", "", quantity))
    return f"{label} ({unit})" if unit else label


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def estimated(case: Case, is_limit: bool = False) -> list[str]:
    """The answers that an error estimate covers beside the bodies': those that were not given."""
    if is_limit and is_load_driven(case):
        return ["load_factor", "critical_yield_stress", "pressure_drop"]
    found = ["pressure_gradient"] * (case.fluid.flow_rate is not None)
    if case.drag is not None:
        return ["drag_coefficient"] * (not is_limit) + found
    has_choice = sum(face.has_pressure for face in case.faces) > 1
    return ["flow_rate"] * (has_choice or not case.is_fed) + ["pressure_drop"] * case.is_fed + found


def _scales(case: Case) -> dict[str, Any]:
    scales, turned = case.reported_scales, rotors(case) if case.drag is None else []
    is_diameter = any(not wall.body.fluid_inside for wall in turned) and not case.reference.length
    speed = "speed" if case.reference.speed or is_speed_imposed(case) else "estimated speed"
    if not case.reference.speed and scales.speed in map(tip_speed, turned):
        speed = "tip speed"
    return {
        "length": scales.length,
        "length_is": "diameter" if is_diameter else "length",
        "speed": scales.speed,
        "speed_is": speed,
    }


def _regularization_chosen(result: Solution) -> bool:
    case = result.case
    given = (getattr(case.fluid, key, None) for key in ("regularization", "zero_shear_viscosity"))
    return not case.fluid.is_exact and (
        not any(given) or bool(result.settings.get("regularization_chosen"))
    )


def quantities(summary: Summary) -> dict[str, float | None]:
    """Every answer of a solve as one number under one name, the most telling first."""
    if "load_factor" in summary:
        keys = "load_factor", "critical_yield_stress", "pressure_drop"
        return {key: summary[key] for key in keys if key in summary}
    numbers = {key: summary[key] for key in ("drag_coefficient",) if key in summary}
    gradient = zip(AXES, summary.get("pressure_gradient", []), strict=False)
    numbers |= {f"pressure_gradient_{axis}": value for axis, value in gradient}
    numbers |= {"time": summary["time"]} if "stopped" in summary else {}
    for kinds in ("position", "rotation"), ("velocity", "angular_velocity"), ("force", "torque"):
        for name, body in summary["bodies"].items():
            for key in (key for key in kinds if key in body):
                components = list(zip(AXES, body[key], strict=False))
                if len(body["force"]) == 2 and len(components) == 3:
                    del components[:2]  # a plane body turns about z alone
                numbers |= {f"{name}.{key}_{axis}": value for axis, value in components}
        if "flow_rate" in summary and "drag_coefficient" not in summary:
            order = -1 if {"pressure_gradient", "found_pressures"} & summary.keys() else 1
            numbers |= {key: summary[key] for key in ("flow_rate", "pressure_drop")[::order]}
    numbers |= {f"{face}.pressure": p for face, p in summary.get("found_pressures", {}).items()}
    for name, wall in summary.get("slip", {}).items():
        numbers |= {f"{name}.{kind}_slip": wall[f"{kind}_speed"] for kind in ("greatest", "mean")}
        numbers[f"{name}.stuck_fraction"] = wall["stuck_fraction"]
    return numbers | {f"errors.{norm}": error for norm, error in summary.get("errors", {}).items()}


def form(summary: Summary) -> str:
    """How the solver posed the problem, such as "3D, mirrored in x and y"."""
    settings = summary["settings"]
    *most, last = settings.get("mirrors") or [""]
    mirrors = f"mirrored in {', '.join(most)}{' and ' if most else ''}{last}" if last else ""
    posed = settings.get("form", "").replace("3d", "3D")
    return ", ".join(filter(None, (posed, mirrors))) or "whole domain"


def fluid_words(summary: Summary) -> str:
    words = [summary["model"]]
    if "moves" in summary:
        return f"{words[0]}, in the plastic limit"
    if summary["bingham"] or summary["model"] == "bingham":
        words.append(f"Bi {summary['bingham']:.5g}")
    words.append(f"Re {summary['reynolds']:.4g}" if summary["reynolds"] else "creeping flow")
    if summary.get("regularization") == 0:
        words.append("the exact law")
    elif "regularization" in summary:
        chosen = " (chosen for the case)" if summary.get("regularization_chosen") else ""
        unit = " 1/s" if "units" in summary else ""
        words.append(f"regularization {summary['regularization']:.3g}{unit}{chosen}")
    return ", ".join(words)
