"""What a run along paths reports: the rows of its history, and its result."""

import math
import re
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import AXES
from cutfem_vp.cases.case import unchecked
from cutfem_vp.paths.march import March
from cutfem_vp.results.loads import BodyResult, passing_flow
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import Status

_ABOUT_AXES = "rotation", "angular_velocity", "torque"
_COLUMNS = "position", "velocity", "force", *_ABOUT_AXES


def _bodies(march: March) -> dict[str, BodyResult]:
    case, bodies = march.kinematics.case, {}
    for body, pose, motion in zip(
        case.bodies, march.track.placed, march.instant.motions, strict=True
    ):
        found = march.instant.flow.bodies[body.name]
        if body.is_driven or body.formulas:
            found = replace(found, velocity=motion[: case.dimension], angular_velocity=motion[3:])
        bodies[body.name] = replace(found, position=pose[: case.dimension], rotation=pose[3:])
    return bodies


def record(march: March) -> None:
    """Collective: add a row for the present instant to the history, and keep its warnings."""
    track, flow = march.track, march.instant.flow
    row = {"step": track.steps, "time": track.time}
    for name, body in _bodies(march).items():
        for kind in _COLUMNS:
            vector = getattr(body, kind)
            first = 2 * (kind in _ABOUT_AXES and flow.case.dimension == 2)
            for axis in range(first, 0 if vector is None else len(vector)):
                row[f"{name}.{kind}_{AXES[axis]}"] = float(vector[axis])
    row |= {
        "flow_rate": math.copysign(flow.flow_rate or 0.0, passing_flow(flow.case, flow.faces))
        + 0.0,
        "kinetic_energy": march.instant.kinetic_energy,
        "yielded_fraction": flow.yielded_region().fraction if flow.case.fluid.yield_limit else 1.0,
        "dissipation": flow.dissipation or 0.0,
    }
    if np.isfinite(gap := march.widths.min(initial=np.inf)):
        row["gap"] = float(gap)
    if errors := march.errors():
        row["path_error"], row["error_estimate"] = errors
    if march.kinematics.case.outputs:
        row |= {f"outputs.{name}": value for name, value in result_of(march).outputs.items()}
    track.history.append(row)
    for warning in flow.warnings:
        track.warnings[re.sub(r"[-+.e]*\d", "", warning)] = warning


def result_of(march: March) -> Result:
    """The present flow, with the paths that led to it. Its case has the bodies where they are."""
    track, case, flow = march.track, march.kinematics.case, march.instant.flow
    with unchecked():
        placed = flow.case.replace(time=case.time, exact=case.exact, outputs=case.outputs)
    path_error, error_estimate = march.errors() or (None, None)
    moving = [case.bodies[index].name for index in march.kinematics.moving]
    return replace(
        flow,
        case=placed,
        converged=True,
        status=Status.CONVERGED,
        message="",
        warnings=list(dict.fromkeys([*case.warnings, *track.warnings.values()])),
        bodies=_bodies(march),
        history=list(track.history),
        time=track.time,
        stopped=march.stopped,
        contact=track.contact,
        accuracy=march.flows.accuracy,
        path_error=path_error,
        error_estimate=error_estimate,
        error_bars={},
        statistics={
            "cells": flow.statistics.get("cells", 0),
            "steps": track.steps,
            "rejected_steps": track.rejected_steps,
            "solves": march.flows.solves,
            "travel": track.travel,
        },
        settings=flow.settings | {"step_tolerance": march.tolerance, "moving": moving},
    )
