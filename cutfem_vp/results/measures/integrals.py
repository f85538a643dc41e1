"""Numbers that sum up a flow: its errors, and what passes through the box."""

from collections.abc import Callable, Iterator

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.case import Case
from cutfem_vp.results.measures.probing import layout_of, probe
from cutfem_vp.results.solution import Solution


def own_cells(result: Solution) -> Iterator[tuple[Array, Array]]:
    """The centres of this rank's share of each slab of leaves, and the volumes they stand for."""
    layout, comm = layout_of(result), result.comm
    for leaves in layout.tree.leaves():
        own = np.array_split(leaves, comm.size)[comm.rank]
        centers, widths = layout.tree.boxes(own)
        yield layout.scatter(centers, own), layout.volumes(centers, widths)


def velocity_errors(
    result: Solution, where: Callable[[Array], Array] | None = None
) -> dict[str, float] | None:
    """The mean, root mean square and largest error at the cell centres, over the speed.

    As in the paper's tables each is that of one component: here, the worst.
    """
    case, comm = result.case, result.comm
    if case.exact is None or result.is_limit:
        return None
    volume, sums, largest = 0.0, np.zeros((2, case.dimension)), 0.0
    for centers, volumes in own_cells(result):
        wet = case.distance(centers) > 0
        if where is not None:
            wet &= where(centers)
        exact = case.exact.velocity_at(case, centers[wet], result.time or 0.0)
        error = np.abs(probe(result, centers[wet]).velocity - exact) / case.scales.speed
        volume += volumes[wet].sum()
        sums += volumes[wet] @ np.array([error, error**2])
        largest = np.maximum(largest, error.max(initial=0.0))
    mean, square = (comm.allreduce(sums) / comm.allreduce(volume)).max(axis=-1)
    largest = np.max(comm.allgather(largest))
    return {"l1": float(mean), "l2": float(np.sqrt(square)), "linf": float(largest)}


def _crossings(result: Solution) -> tuple[Array, Array, float]:
    """The flow out through each face and the pressure there, and a flow rate that is round-off."""
    case = result.case
    ends = [(f.outward, result.faces[f.name]) for f in case.faces if f.name in result.faces]
    flows = np.array([outward * face.flow_rate for outward, face in ends])
    noise = 1e-9 * case.scales.speed * case.scales.length ** (case.dimension - 1)
    return flows, np.array([face.pressure for _, face in ends]), noise


def outflow(result: Solution) -> float | None:
    """The volume that leaves the box per time, if any enters through a face."""
    flows, _, noise = _crossings(result)
    is_flow = not result.at_rest and result.load_factor is None
    return float(flows[flows > 0].sum()) if is_flow and (flows < -noise).any() else None


def _held_pressure(case: Case) -> tuple[float | None, float | None]:
    """The through-flow of a fluid at rest: none, under the pressure drop that it bears."""
    pressures = [face.condition.pressure for face in case.faces if face.has_pressure]
    force = case.body_force(case.samples()).mean(axis=0) * case.periodic
    drop = float(np.ptp(pressures or [0.0]) or np.abs(force * (case.upper - case.lower)).max())
    return (0.0, drop) if drop else (None, None)


def through_flow(result: Solution) -> tuple[float | None, float | None]:
    """The volume that passes through the box per time, and the pressure drop that drives it."""
    case, faces = result.case, result.faces
    if result.at_rest:  # what the faces measure is the creep that regularization allows
        return _held_pressure(case)
    if result.load_factor is not None:  # a mechanism has no speed of its own
        drop = _held_pressure(case)[1]
        return None, drop and drop * result.load_factor
    widths = case.upper - case.lower
    flows, pressures, noise = _crossings(result)
    inlets, outlets = flows < -noise, flows > noise
    if inlets.any() and outlets.any():
        upstream, downstream = (
            np.average(pressures[side], weights=flows[side]) for side in (inlets, outlets)
        )
        return float(-flows[inlets].sum()), float(upstream - downstream)

    # Along a periodic axis, the body force stands in for the pressure gradient.
    periodic = {
        axis: faces.get(face_name(axis, 0)) for axis in np.flatnonzero(case.periodic).tolist()
    }
    rates = {axis: face.flow_rate for axis, face in periodic.items() if face is not None}
    axis = max(rates, key=lambda axis: abs(rates[axis]), default=None)
    if axis is None or not abs(rates[axis]) > noise:
        return None, None
    force = case.body_force(case.samples(), result.time or 0.0)[:, axis].mean()
    if result.pressure_gradient is not None:
        if not (case.fluid.flow_rate and case.fluid.flow_rate[axis]):
            return None, None
        force -= result.pressure_gradient[axis]
    elif not force and abs(rates[axis]) < 1e-2 * case.scales.speed * widths.prod() / widths[axis]:
        return None, None  # nothing drives it: a discretization error, as among periodic vortices
    return float(abs(rates[axis])), float(np.sign(rates[axis]) * force * widths[axis])
