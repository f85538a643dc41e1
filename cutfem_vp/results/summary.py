"""A result without its fields: as plain data, and as tables to read."""

import math
from dataclasses import asdict
from typing import Any

from cutfem_vp.arrays import AXES
from cutfem_vp.cases.case import Case
from cutfem_vp.results.measures.integrals import through_flow
from cutfem_vp.results.measures.yielding import bingham_number
from cutfem_vp.results.output import plain
from cutfem_vp.results.solution import Solution
from cutfem_vp.results.tables import Table, cell

VERSION = 1

type Summary = dict[str, Any]


def summarize(result: Solution, errors: dict[str, float] | None) -> Summary:
    """Keys that do not apply to the result are left out."""
    case = result.case
    fluid, scales = case.resolved_fluid, case.reported_scales
    flow_rate, pressure_drop = through_flow(result)
    summary = {
        "version": VERSION,
        "case": case.name,
        "solver": result.solver,
        "converged": bool(result.converged),
        "message": result.message or None,
        "warnings": result.warnings,
        "unknowns": int(result.unknowns),
        "seconds": result.seconds,
        "ranks": result.ranks,
        "spacing": result.spacing,
        "n": case.scales.length / result.spacing,
        "model": fluid.model,
        "regularization": getattr(fluid, "regularization", None) if fluid.yield_limit else None,
        "regularization_chosen": _regularization_chosen(case) or None,
        "bingham": bingham_number(case),
        "reynolds": fluid.density * scales.speed * scales.length / scales.viscosity,
        "scales": {"length": scales.length, "speed": scales.speed},
        "time": result.time,
        "steps": result.statistics.get("steps"),
        "seconds_per_step": result.statistics.get("seconds_per_step"),
        "drag_coefficient": result.drag_coefficient,
        "flow_rate": flow_rate,
        "pressure_drop": pressure_drop,
        "errors": errors,
        "bodies": {name: _given(asdict(body)) for name, body in result.bodies.items()},
        "faces": {name: asdict(face) for name, face in result.faces.items()},
        "statistics": result.statistics,
        "settings": result.settings,
    }
    return plain(_given(summary))


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _regularization_chosen(case: Case) -> bool:
    given = (getattr(case.fluid, key, None) for key in ("regularization", "zero_shear_viscosity"))
    return bool(case.fluid.yield_limit) and not any(given)


def quantities(summary: Summary) -> dict[str, float | None]:
    """Every answer of a solve as one number under one name, the most telling first."""
    numbers = {key: summary[key] for key in ("drag_coefficient",) if key in summary}
    for keys in ("velocity", "angular_velocity"), ("force", "torque"):
        for name, body in summary["bodies"].items():
            for key in (key for key in keys if key in body):
                components = list(zip(AXES, body[key], strict=False))
                if len(body["force"]) == 2 and len(components) == 3:
                    del components[:2]  # a plane body turns about z alone
                numbers |= {f"{name}.{key}_{axis}": value for axis, value in components}
        if "flow_rate" in summary and "drag_coefficient" not in summary:
            numbers |= {key: summary[key] for key in ("flow_rate", "pressure_drop")}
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
    if summary["bingham"] or summary["model"] == "bingham":
        words.append(f"Bi {summary['bingham']:.5g}")
    words.append(f"Re {summary['reynolds']:.4g}" if summary["reynolds"] else "creeping flow")
    if "regularization" in summary:
        chosen = " (chosen from the case's scales)" if summary.get("regularization_chosen") else ""
        words.append(f"regularization {summary['regularization']:.3g}{chosen}")
    return ", ".join(words)


def effort(summary: Summary) -> str:
    labels = {"newton_steps": "Newton step", "krylov_steps": "Krylov step", "steps": "time step"}
    counts = {label: summary["statistics"].get(key) for key, label in labels.items()}
    return ", ".join(f"{cell(int(n))} {label}{'s' * (n != 1)}" for label, n in counts.items() if n)


def status(summary: Summary) -> str:
    if not summary["converged"]:
        return f"NOT CONVERGED: {summary.get('message', 'no reason given')}"
    return f"reached time {summary['time']:.6g}" if "time" in summary else "converged"


def describe(summary: Summary) -> list[Table]:
    ranks = f" on {summary['ranks']} ranks" if summary["ranks"] > 1 else ""
    grid = f"n = {summary['n']:.4g}, spacing {summary['spacing']:.4g}"
    errors = ", ".join(
        f"{norm} {math.nan if e is None else e:.3g}"
        for norm, e in summary.get("errors", {}).items()
    )
    facts = [
        ("case", summary["case"]),
        ("fluid", fluid_words(summary)),
        ("solver", f"{summary['solver']} ({form(summary)})"),
        ("resolution", f"{grid}, {cell(summary['unknowns'])} unknowns"),
        ("work", ", ".join(filter(None, [effort(summary), f"{summary['seconds']:.1f} s{ranks}"]))),
        ("status", status(summary)),
        *(("warning", warning) for warning in summary["warnings"]),
        *(
            (key.replace("_", " "), summary[key])
            for key in ("drag_coefficient", "flow_rate", "pressure_drop")
            if key in summary
        ),
        *([("velocity error", errors)] if errors else []),
    ]
    return [Table(facts), *([_body_table(summary)] if summary["bodies"] else [])]


def _body_table(summary: Summary) -> Table:
    bodies, length = summary["bodies"], summary["n"] * summary["spacing"]
    flat = any(len(body["force"]) == 2 for body in bodies.values())
    # Beside what each vector is judged, and the factor that gives that the same units.
    partners = {
        "force": ("torque", 1 / length),
        "torque": ("force", length),
        "velocity": ("angular_velocity", length),
        "angular_velocity": ("velocity", 1 / length),
    }
    keys = [key for key in partners if any(key in body for body in bodies.values())]

    def entry(body: dict[str, Any], key: str) -> Any:
        if key not in body:
            return None
        if key == "velocity" and body.get("held"):
            return "held by the yield stress"
        other, factor = partners[key]
        scale = max(_largest(body[key]), factor * _largest(body.get(other, [])))
        places = 6 - math.floor(math.log10(scale or 1.0))  # beyond them lies only noise
        vector = [value and round(value, places) for value in body[key]]
        return vector[2] if flat and len(vector) == 3 else vector

    per_length = {"force", "torque"} if flat else set()
    header = [key.replace("_", " ") + " per length" * (key in per_length) for key in keys]
    rows = [[name, *(entry(body, key) for key in keys)] for name, body in bodies.items()]
    return Table(rows, ["body", *header])


def _largest(vector: list[float | None]) -> float:
    return max((abs(value or 0.0) for value in vector), default=0.0)
