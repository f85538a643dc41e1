"""What passes through the box, and the pressure drop that drives it."""

from dataclasses import dataclass, field

import numpy as np

from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.forces import mean_force
from cutfem_vp.results.solution import Solution
from cutfem_vp.spec import value_at


@dataclass(frozen=True)
class Passage:
    """Volumes are per time. The last two are derivatives, to the numbers under these keys."""

    flow_rate: float | None = None
    pressure_drop: float | None = None
    outflow: float | None = None
    of_flow_rate: dict[str, float] = field(default_factory=dict)
    of_pressure_drop: dict[str, float] = field(default_factory=dict)


def passage_of(result: Solution) -> Passage:
    case = result.case
    if result.load_factor is not None:  # a mechanism has no speed of its own
        drop = _given_drop(case)
        return Passage(None, drop * result.load_factor) if drop else Passage()
    if result.at_rest:
        drop, may_pass = _given_drop(case, result.time or 0.0), result.time and not case.is_closed
        if drop or may_pass:
            return Passage(0.0, drop)
    noise = 1e-9 * case.scales.speed * case.scales.length ** (case.dimension - 1)
    ends = {
        f"faces.{face.name}": (face.outward, result.faces[face.name])
        for face in case.faces
        if face.name in result.faces
    } | {f"ports.{name}": (-1, port) for name, port in result.ports.items()}
    flows = {name: outward * end.flow_rate for name, (outward, end) in ends.items()}
    inflow, outflow = (sum(max(sign * flow, 0.0) for flow in flows.values()) for sign in (-1, 1))
    inlets = [name for name, flow in flows.items() if flow < -noise]
    outlets = [name for name, flow in flows.items() if flow > noise]
    if not (inlets and outlets):
        return _along_periods(result, noise)
    # Each face's pressure counts by its share of the flow.
    shares = {name: -flows[name] / inflow for name in inlets}
    shares |= {name: -flows[name] / outflow for name in outlets}
    level = ends[outlets[0]][1].pressure
    return Passage(
        float(inflow),
        float(sum(share * (ends[name][1].pressure - level) for name, share in shares.items())),
        float(outflow),
        {f"{name}.flow_rate": -ends[name][0] for name in inlets},
        {f"{name}.pressure": share for name, share in shares.items()},
    )


def _given_drop(case: Case, time: float = 0.0) -> float:
    pressures = [value_at(f.condition.pressure, time) for f in case.borders if f.has_pressure]
    drops = mean_force(case, time) * case.periodic * (case.upper - case.lower)
    return float(np.ptp(pressures or [0.0]) or np.abs(drops).max())


def _along_periods(result: Solution, noise: float) -> Passage:
    """The body force stands in for the pressure gradient."""
    case, widths = result.case, result.case.upper - result.case.lower
    ends = {
        axis: result.faces.get(face_name(axis, 0))
        for axis in np.flatnonzero(case.periodic).tolist()
    }
    rates = {int(axis): face.flow_rate for axis, face in ends.items() if face is not None}
    axis = max(rates, key=lambda axis: abs(rates[axis]), default=None)
    if axis is None or not abs(rates[axis]) > noise:
        return Passage()
    force, sign = mean_force(case, result.time or 0.0)[axis], float(np.sign(rates[axis]))
    of_rate, of_drop = {f"faces.{face_name(axis, 0)}.flow_rate": sign}, {}
    if result.pressure_gradient is not None:
        if not (case.fluid.flow_rate and case.fluid.flow_rate[axis]):
            return Passage()
        force -= result.pressure_gradient[axis]
        of_rate, of_drop = {}, {f"pressure_gradient.{axis}": -sign * widths[axis]}
    elif abs(force) * widths[axis] < 1e-9 * case.scales.stress and (
        abs(rates[axis]) < 1e-2 * case.scales.speed * widths.prod() / widths[axis]
    ):
        return Passage()  # nothing drives it: a discretization error, as among periodic vortices
    return Passage(
        abs(float(rates[axis])), float(sign * force * widths[axis]), None, of_rate, of_drop
    )
