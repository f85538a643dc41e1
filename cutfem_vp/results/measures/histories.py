"""How far two runs in time differ over their whole histories."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.solution import Solution

MOMENT = 0.02
"""The part of a run, after a start or around a jump, in which a flow may be singular."""
_JUMP, _LONE = 0.1, 3.0
"""A jump changes a number by this part in one step, and by so many times more than steps near."""
_NOISE = 1e-3
"""In the case's scales. A lesser flow rate is none."""


def interpolated(times: Array, own: Array, values: Array) -> Array:
    """At other times, by cubics that do not ring at a jump. NaN beside a value that is missing."""
    from scipy.interpolate import Akima1DInterpolator

    is_known = np.isfinite(values) & (np.diff(own, append=np.inf) > 0)
    lines = np.interp(times, own, values)
    if is_known.sum() < 3:
        return lines
    return Akima1DInterpolator(own[is_known], values[is_known], method="makima")(times) + 0 * lines


def are_near_jumps(times: Array, own: Array, values: Array, scale: float) -> Array:
    """Marks the times within a moment of a jump in the values."""
    steps = np.pad(abs(np.diff(np.nan_to_num(values))), 2)
    is_jump = steps[2:-2] > np.maximum(_JUMP * scale, _LONE * np.maximum(steps[:-4], steps[4:]))
    jumps = own[1:][is_jump & (np.diff(own) < MOMENT * own[-1])]
    return (abs(times[:, None] - jumps) < MOMENT * own[-1]).any(axis=1)


def history_differences(result: Solution, reference: Solution) -> dict[str, float]:
    """The greatest of each kind of answer, relative to its size then or its root mean square."""
    ours, theirs = (
        {key: np.array([row.get(key, np.nan) for row in each.history]) for key in each.history[-1]}
        if each.time is not None and each.history
        else {}
        for each in (result, reference)
    )
    if not (ours and theirs):
        return {}
    sparse = min(ours["time"], theirs["time"], key=len)
    end = min(ours["time"][-1], theirs["time"][-1])
    times = sparse[(sparse > MOMENT * end) & (sparse <= end)]
    found = {}
    for name, keys in _groups(reference, [key for key in theirs if key in ours]).items():
        here, there = (
            np.array([f * interpolated(times, run["time"], run[key]) for key, f in keys.items()])
            for run in (ours, theirs)
        )
        sizes = np.nan_to_num(abs(there)).max(axis=0, initial=0.0)
        usual = np.sqrt(np.average(sizes**2, weights=np.gradient(times))) if len(times) > 1 else 0.0
        if usual:
            jumps = [
                are_near_jumps(times, theirs["time"], f * theirs[k], usual) for k, f in keys.items()
            ]
            errors = np.nan_to_num(abs(here - there)).max(axis=0) / np.maximum(sizes, usual)
            found[f"history_of_{name}"] = float(errors[~np.any(jumps, axis=0)].max(initial=0.0))
    return found


def _groups(result: Solution, columns: list[str]) -> dict[str, dict[str, float]]:
    """The columns that share a scale, each with the factor that gives it their units."""
    case, groups = result.case, {key: {key: 1.0} for key in columns if key.startswith("outputs.")}
    for wall in case.walls:
        body, radius = wall.body, wall.girth / 2
        own = {"loads": {"force": 1.0, "torque": 1 / radius}} if not body.fluid_inside else {}
        if body.gas:
            own = {"surfaces": dict.fromkeys(["lower", "upper", "centroid"], 1.0)}
        if body.is_free:
            own["motion"] = {"velocity": 1.0, "angular_velocity": radius}
        for name, kinds in own.items():
            keys = {f"{body.name}.{kind}_{axis}": f for kind, f in kinds.items() for axis in "xyz"}
            groups.setdefault(name, {}).update({k: f for k, f in keys.items() if k in columns})
    speeds = [abs(row.get("flow_rate", 0.0)) for row in result.history]
    if max(speeds) > _NOISE * case.flow_scales.speed * case.flow_scales.length ** (
        case.dimension - 1
    ):
        groups["flow_rate"] = {key: 1.0 for key in columns if key.endswith("flow_rate")}
    groups["pressure"] = {
        k: 1.0 for k in columns if k.endswith(".pressure") or k.startswith("pressure_")
    }
    return {name: keys for name, keys in groups.items() if keys}
