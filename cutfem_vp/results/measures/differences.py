"""How far one result lies from another: in its answers, and in its fields."""

from collections.abc import Iterable

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.walls import Wall
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.measures.integrals import own_cells, through_flow
from cutfem_vp.results.measures.probing import probe
from cutfem_vp.results.measures.yielding import delta_of
from cutfem_vp.results.solution import Solution


def answer_differences(result: Solution, reference: Solution) -> dict[str, float]:
    """Relative differences of the loads, the free bodies' motions and the through-flow.

    Pressures that are found for flow rates count too. Of an onset, only the load factor does.

    A torque counts as the force that gives it: at the rim of a body that turns, and otherwise at
    the body's girth. All bodies share the largest one's scale, since a load that vanishes by
    symmetry has no relative error of its own.
    """
    case, length = reference.case.as_given, reference.case.scales.length
    differences = {}
    if result.load_factor is not None and reference.load_factor is not None:
        is_same = result.load_factor == reference.load_factor  # also where both are infinite
        ratio = 1.0 if is_same else result.load_factor / max(reference.load_factor, 1e-300)
        return {"load_factor": abs(ratio - 1)}

    def relative(key: str, both: Iterable[Array], floor: float) -> None:
        """Of two arrays over bodies, kinds of vector and components."""
        ours, theirs = both
        differences[key] = float(norm(ours - theirs).max() / max(norm(theirs).max(), floor))

    def pairs(vectors: list[tuple[Array, Array]]) -> Array:
        return np.array([[np.pad(a, (0, 3 - len(a))), b] for a, b in vectors])

    # Bodies that only drift with the flow bear no load, and may not move, so the scales count.
    free = [body.name for body in case.bodies if body.moves_freely or body.spins_freely]
    drift = bool(free) and not any(any(b.force or ()) or any(b.torque or ()) for b in case.bodies)
    if names := [body.name for body in _telling_bodies(case)]:
        levers = {wall.body.name: lever(wall) for wall in case.walls}
        loads = (
            pairs([(each.bodies[b].force, each.bodies[b].torque / levers[b]) for b in names])
            for each in (result, reference)
        )
        stress = case.scales.stress + case.fluid.yield_limit if drift else 1e-9 * case.scales.stress
        relative("loads", loads, stress * length ** (case.dimension - 1))
    if free:
        radii = {wall.body.name: wall.girth / 2 for wall in case.walls}
        found = ({b: each.motion_in_box(b) for b in free} for each in (result, reference))
        motions = (
            pairs([(each[b].velocity, each[b].spin * radii[b]) for b in free]) for each in found
        )
        relative("motion", motions, (1e-3 if drift else 1e-9) * case.scales.speed)
    if result.pressure_gradient is not None and reference.pressure_gradient is not None:
        # It may vanish by symmetry, or beside a given force, so the other forces set a floor.
        forces = [norm(body.force) for body in reference.bodies.values()]
        floors = [
            max(forces, default=0.0) / np.prod(case.upper - case.lower),
            norm(case.body_force(case.samples()) * case.periodic).max(),
            1e-3 * case.scales.stress / length,
        ]
        gradients = result.pressure_gradient, reference.pressure_gradient
        relative("pressure_gradient", gradients, max(floors))
    if fed := [face.name for face in case.faces if face.flow_rate is not None]:
        ends = [
            reference.faces[f.name].pressure
            for f in case.faces
            if f.is_open and f.name in reference.faces
        ]
        gap = max(abs(result.faces[f].pressure - reference.faces[f].pressure) for f in fed)
        differences["face_pressure"] = float(gap / max(np.ptp(ends), 1e-6 * case.scales.stress))
    if result.has_paths and reference.has_paths and (travel := reference.statistics["travel"]):
        apart = (_apart(result.bodies[b], reference.bodies[b], radii[b]) for b in free)
        differences["position"] = max(apart) / travel
    # Around a body in a stream the pressure on the faces is that of a plug, which nothing fixes.
    if case.drag is None and not case.is_closed:
        flows = through_flow(result), through_flow(reference)
        for key, ours, theirs in zip(("flow_rate", "pressure_drop"), *flows, strict=True):
            noise = 1e-6 * case.scales.stress * (key == "pressure_drop")
            if ours is not None and theirs is not None and abs(theirs) > noise:
                differences[key] = abs(ours / theirs - 1)
    return differences


def _apart(ours: BodyResult, theirs: BodyResult, radius: float) -> float:
    """How far apart two paths end, with the rotation taken at this radius."""
    from scipy.spatial.transform import Rotation

    turn = Rotation.from_rotvec(ours.rotation) * Rotation.from_rotvec(theirs.rotation).inv()
    assert ours.position is not None and theirs.position is not None
    return float(norm(ours.position - theirs.position) + radius * turn.magnitude())


def _telling_bodies(case: Case) -> tuple[Body, ...]:
    """The bodies, less any still vessel with lids around one that is driven through the fluid.

    A plug can join such a vessel to the box's faces, and the exact law leaves open how they share
    the load.
    """
    is_loaded = (b.is_driven or any(b.force or ()) or any(b.torque or ()) for b in case.bodies)
    lids = (face for face in case.faces if face.grips and len(case.wet_samples(face)))
    if not (case.fluid.yield_limit and (case.drag or any(is_loaded)) and any(lids)):
        return case.bodies
    return (
        tuple(
            body
            for body in case.bodies
            if not body.fluid_inside or body.is_driven or body.moves_freely or body.spins_freely
        )
        or case.bodies
    )


def lever(wall: Wall) -> float:
    """The arm at which a torque counts as a force."""
    turns = wall.body.spin.any() or any(wall.body.torque or ())
    return wall.girth / 2 if turns else wall.girth


def headline(result: Solution) -> tuple[str, float] | None:
    """The name and value of the most telling answer: one that the case does not prescribe."""
    case, (flow_rate, pressure_drop) = result.case.as_given, through_flow(result)
    if result.load_factor is not None:
        return "load_factor", result.load_factor
    if result.drag_coefficient is not None:
        return "drag_coefficient", result.drag_coefficient
    for body in case.bodies:
        if body.moves_freely or body.spins_freely:
            own = result.motion_in_box(body.name)
            name, motion = ("speed", own.velocity) if any(body.force or ()) else ("spin", own.spin)
            return f"{body.name}.{name}", float(norm(motion))
    is_through = case.drag is None and not case.is_closed
    if is_through and flow_rate is not None and pressure_drop is not None:
        return ("pressure_drop", pressure_drop) if case.is_fed else ("flow_rate", flow_rate)
    for body in sorted(case.bodies, key=lambda body: not body.is_driven):
        found = result.bodies[body.name]
        name, load = ("torque", found.torque) if body.spin.any() else ("force", found.force)
        return f"{body.name}.{name}", float(norm(load))
    return None if result.dissipation is None else ("dissipation", result.dissipation)


def field_differences(result: Solution, reference: Solution) -> dict[str, float]:
    """Over the cell centres of `result` at which both have fluid.

    Each `_rms` is relative to the reference's own root mean square. Velocity is taken relative
    to any uniform stream, and pressure where both have yielded, less its mean there.
    """
    case, comm = reference.case, reference.comm
    stream = 0.0 if case.stream is None else case.stream
    sums, pressures, largest = np.zeros(6), np.zeros(5), 0.0
    for centers, volumes in own_cells(result):
        ours, theirs = probe(result, centers), probe(reference, centers)
        wet = ours.in_fluid & theirs.in_fluid
        slip = norm(ours.velocity - theirs.velocity)
        yielded = [each.yield_deviation > delta_of(reference) for each in (ours, theirs)]
        integrands = [
            np.ones(len(centers)),
            slip**2,
            norm(theirs.velocity - stream) ** 2,
            (ours.strain_rate - theirs.strain_rate) ** 2,
            theirs.strain_rate**2,
            yielded[0] != yielded[1],
        ]
        sums += np.array(integrands)[:, wet] @ volumes[wet]
        largest = max(largest, slip[wet].max(initial=0.0))
        gap, pressure = ours.pressure - theirs.pressure, theirs.pressure
        flowing = yielded[0] & yielded[1]
        moments = np.array([np.ones(len(centers)), gap, gap**2, pressure, pressure**2])
        pressures += moments[:, flowing] @ volumes[flowing]

    volume, slip_square, speed_square, rate_gap, rate_square, disputed = comm.allreduce(sums)
    with np.errstate(invalid="ignore", divide="ignore"):
        pressures = comm.allreduce(pressures)
        _, gap_mean, gap_square, mean, square = pressures / pressures[0]
        # A uniform pressure has no variance to compare with; the viscous stress then stands in.
        variance = max(square - mean**2, case.scales.stress**2)
        differences = {
            "velocity_rms": np.sqrt(slip_square / speed_square),
            "velocity_max": max(comm.allgather(largest)) / case.scales.speed,
            "strain_rate_rms": np.sqrt(rate_gap / rate_square),
            "pressure_rms": np.sqrt(np.maximum(gap_square - gap_mean**2, 0) / variance),
        }
    if case.fluid.yield_limit:
        differences["yield_state"] = disputed / volume
    return {key: float(value) for key, value in differences.items()}
