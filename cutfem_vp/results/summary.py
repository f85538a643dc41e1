"""A result without its fields, as plain data, and the words for its parts."""

import re
from dataclasses import asdict
from typing import Any

from cutfem_vp.arrays import AXES
from cutfem_vp.cases.analysis.equipment import is_speed_imposed, rotors, tip_speed
from cutfem_vp.cases.analysis.pivots import pivots
from cutfem_vp.cases.case import Case
from cutfem_vp.results.answers.listing import shared_bars
from cutfem_vp.results.answers.numbers import given, numbers_of
from cutfem_vp.results.measures.engineering import Figure
from cutfem_vp.results.measures.periods import oscillations
from cutfem_vp.results.measures.traction import WallSlip
from cutfem_vp.results.measures.yielding import bingham_number
from cutfem_vp.results.output import plain
from cutfem_vp.results.solution import Solution

VERSION = 1
_HEADLINES = (
    "load_factor",
    "critical_yield_stress",
    "drag_coefficient",
    "flow_rate",
    "pressure_drop",
    "pressure_gradient",
)

type Summary = dict[str, Any]


def summarize(
    result: Solution,
    errors: dict[str, float] | None,
    slip: dict[str, WallSlip],
    outputs: dict[str, float],
    figures: list[Figure],
) -> Summary:
    """Keys that do not apply to the result are left out."""
    case = result.case
    fluid, scales = case.fluid if case.fluid.is_exact else case.resolved_fluid, case.reported_scales
    bars = result.error_bars or shared_bars(result)
    bars = bars and _bars_of_ports(result) | bars | {f"engineering.{k}": e for k, _, e in figures}
    has_regularization = fluid.yield_limit and not result.is_limit
    estimated = list(dict.fromkeys(key.partition(".")[0] for key in bars))
    summary = {
        "version": VERSION,
        "case": case.name,
        "units": si_units(case) or None,
        "solver": result.solver,
        "converged": bool(result.converged),
        "status": str(result.status),
        "shortfall": result.shortfall or None,
        "message": result.message or None,
        "warnings": result.warnings,
        "accuracy": result.accuracy,
        "error_estimate": result.error_estimate,
        "estimated": None
        if result.error_estimate is None
        else [k for k in _HEADLINES if k in estimated],
        "error_bars": bars or None,
        "balances": result.balances and given(asdict(result.balances)),
        "at_rest": result.at_rest,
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
        "pivots": pivots(case) or None,
        "time": result.time,
        "stopped": result.stopped,
        "contact": result.contact,
        "path_error": result.path_error,
        "oscillations": oscillations(result.history) or None,
        "steps": result.statistics.get("steps"),
        "seconds_per_step": result.statistics.get("seconds_per_step"),
        "outputs": outputs or None,
        **numbers_of(result),
        "groups": {group.name: group.pieces for group in case.groups} or None,
        "engineering": {name: value for name, value, _ in figures} or None,
        "errors": errors,
        "slip": {name: asdict(wall) for name, wall in slip.items()} or None,
        "statistics": result.statistics,
        "settings": result.settings,
    }
    return plain(given(summary))


def _bars_of_ports(result: Solution) -> dict[str, float]:
    """Of the numbers that no grid is refined for: the areas, and those that are given."""
    case, bars = result.case, {}
    lost = abs(result.balances.mass) if result.balances else 0.0
    for port in (port for port in case.openings if port.name in result.ports):
        facets = max((body.shape.facet_error for body in case.bodies), default=0.0)
        bars[f"{port.key}.area"] = port.patch.area_error(facets)
        bars[f"{port.key}.pressure"] = 0.0
        bars[f"{port.key}.flow_rate"] = (
            port.has_pressure * lost * abs(result.ports[port.name].flow_rate)
        )
    return bars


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
        **dict.fromkeys(["centroid", "lower", "upper"], "m"),
        **dict.fromkeys(["speed", "velocity", "greatest_slip", "mean_slip"], "m/s"),
        **dict.fromkeys(["pressure", "pressure_drop", "stress", "critical_yield_stress"], "Pa"),
        "pressure_gradient": "Pa/m",
        **({"area": "m" if case.dimension == 2 else "m^2"} if case.ports else {}),
        **dict.fromkeys(["yielded_volume", "dead_volume", "volume"], f"m^{case.dimension}"),
        **dict.fromkeys(["cavern_width", "cavern_height", "equivalent_length"], "m"),
        "permeability": "m^2",
        **dict.fromkeys(["regularization", "strain_rate"], "1/s"),
        "angular_velocity": "rad/s",
        "rotation": "rad",
        **dict.fromkeys(["time", "start_times", "stop_times"], "s"),
    }


def with_unit(label: str, quantity: str, units: dict[str, str] | None) -> str:
    """The label of a quantity such as `ball.force_z`, with its unit in brackets if it has one."""
    unit = (units or {}).get(re.sub(r"^(outputs|fields)\..*|^.*\.|_[xyz]$", "", quantity))
    return f"{label} ({unit})" if unit else label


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
    numbers = {f"outputs.{name}": value for name, value in summary.get("outputs", {}).items()}
    numbers |= {key: summary[key] for key in ("drag_coefficient",) if key in summary}
    gradient = zip(AXES, summary.get("pressure_gradient", []), strict=False)
    numbers |= {f"pressure_gradient_{axis}": value for axis, value in gradient}
    numbers |= {"time": summary["time"]} if "stopped" in summary else {}
    numbers |= {"stop_time": summary["stop_times"][-1]} if summary.get("stop_times") else {}
    places = "upper", "lower", "centroid", "position", "rotation"
    for kinds in places, ("velocity", "angular_velocity"), ("force", "torque"):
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
    opened = {n: summary["faces"].get(n, {}) for n in summary.get("groups", ())}
    opened = {name: face for name, face in opened.items() if face.get("flow_rate")}
    for name, port in (opened or summary.get("ports", {})).items():
        numbers |= {f"{name}.{key}": port[key] for key in ("flow_rate", "pressure")}
    for key in (key.split(".") for key in summary.get("error_bars", {})):
        if key[0] == "faces" and key[2] == "force":
            axis = int(key[3])
            numbers[f"{key[1]}.force_{AXES[axis]}"] = summary["faces"][key[1]]["force"][axis]
    for name, field in summary.get("fields", {}).items():
        numbers |= {f"fields.{name}.{kind}": field[kind] for kind in ("mean", "min", "max")}
        numbers |= {f"fields.{name}.flux.{on}": flux for on, flux in field["flux"].items() if flux}
    numbers |= summary.get("engineering", {})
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
    sector = (axis := settings.get("half_turn")) and f"one half, which repeats about {axis}"
    return ", ".join(filter(None, (posed, mirrors, sector))) or "whole domain"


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
