"""What a run along paths reports: the rows of its history, and its result."""

import re
from copy import copy
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import AXES
from cutfem_vp.cases.case import unchecked
from cutfem_vp.paths.march import March
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import SHORT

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
        "flow_rate": flow.flow_rate or 0.0,
        "kinetic_energy": march.instant.kinetic_energy,
        "yielded_fraction": flow.yielded_region().fraction if flow.case.fluid.yield_limit else 1.0,
        "dissipation": flow.dissipation or 0.0,
    }
    if np.isfinite(gap := march.widths.min(initial=np.inf)):
        row["gap"] = float(gap)
    if errors := march.errors():
        row["path_error"], row["error_estimate"] = errors
    track.history.append(row)
    for warning in (each for each in flow.warnings if not each.startswith(SHORT)):
        track.warnings[re.sub(r"[-+.e]*\d", "", warning)] = warning


def result_of(march: March, message: str = "") -> Result:
    """The present flow, with the paths that led to it. Its case has the bodies where they are."""
    track, case, result = march.track, march.kinematics.case, copy(march.instant.flow)
    with unchecked():
        result.case = result.case.replace(time=case.time, exact=case.exact)
    result.converged, result.message = not message, message
    result.warnings = list(dict.fromkeys([*case.warnings, *track.warnings.values()]))
    result.bodies, result.history, result.time = _bodies(march), list(track.history), track.time
    result.stopped, result.contact = march.stopped, track.contact
    result.accuracy = march.flows.accuracy
    result.path_error, result.error_estimate = march.errors() or (None, None)
    result.statistics = {
        "cells": result.statistics.get("cells", 0),
        "steps": track.steps,
        "rejected_steps": track.rejected_steps,
        "solves": march.flows.solves,
        "travel": track.travel,
    }
    result.settings = result.settings | {
        "step_tolerance": march.tolerance,
        "moving": [case.bodies[index].name for index in march.kinematics.moving],
    }
    return result
