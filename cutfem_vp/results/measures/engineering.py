"""The figures that equipment is rated by, each where it applies. They follow from a steady flow."""

from collections.abc import Iterator

import numpy as np
import scipy

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.cases.analysis.equipment import rotors, swept_diameter
from cutfem_vp.cases.analysis.passages import wet_volume
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.forces import mean_force
from cutfem_vp.cases.walls import Wall
from cutfem_vp.geometry.primitives import frame_about
from cutfem_vp.results.measures.probing import shared
from cutfem_vp.results.measures.regimes import developed_stress
from cutfem_vp.results.measures.through_flow import passage_of
from cutfem_vp.results.measures.yielding import SOLID, YIELDED, delta_of, states
from cutfem_vp.results.solution import Solution

type Figure = tuple[str, float, float]
"""Its name, its value and its absolute error."""

_STAGNANT = 0.01
"""Of the greatest speed. Unyielded fluid that is slower is dead."""
_SAMPLES = 16_384


def engineering(result: Solution) -> list[Figure]:
    """Collective."""
    if result.time is not None or result.is_limit or result.at_rest or not result.converged:
        return []
    turned = [wall for wall in rotors(result.case) if not wall.body.fluid_inside]
    figures = [*_permeability(result), *_loss(result)]
    if len(turned) == 1:
        figures += _power_number(result, turned[0])
    if result.case.fluid.yield_limit and len(turned) == 1:
        figures += _cavern(result, turned[0])
    if result.case.fluid.yield_limit and (turned or result.ports):
        figures += _dead_volume(result)
    return figures


def _bar(result: Solution, *keys: str) -> float:
    return max(result.error_bars.get(key, 0.0) for key in keys)


def _power_number(result: Solution, rotor: Wall) -> Iterator[Figure]:
    """P / (density N^3 D^5), with N in turns per time. In 2D, P is per length and D^4 serves."""
    case, name = result.case, rotor.body.name
    spin, power = float(norm(result.motion(name)[1])), result.bodies[name].power
    if case.fluid.density and spin and power:
        diameter = swept_diameter(rotor)
        number = power / (case.fluid.density * (spin / (2 * np.pi)) ** 3)
        number /= diameter ** (case.dimension + 2)
        of_torque = _bar(result, f"bodies.{name}.torque.2") * spin / power
        of_spin = 2 * _bar(result, f"bodies.{name}.angular_velocity.2") / spin
        yield "power_number", number, abs(number) * (abs(of_torque) + of_spin)


def _cavern(result: Solution, rotor: Wall) -> Iterator[Figure]:
    """Of the yielded fluid that is joined to the rotor: its swept diameter, and its height."""
    case, body, classify = result.case, rotor.body, states(delta_of(result))
    axis = np.array(body.torque or body.spin)
    frame = frame_about(axis / norm(axis))[: case.dimension]
    corners = (lattice(*np.transpose(case.wet_bounds)) - body.center) @ frame
    angles = 2 * np.pi * (np.arange(12 if case.dimension == 3 else 96) * 0.381966 % 1)
    angles.sort()

    def reached(radii: Array, heights: Array) -> Array:
        """[height, angle, radius]."""
        r, angle, height = lattice(radii, angles, heights).T
        arms = np.column_stack([r * np.cos(angle), r * np.sin(angle), height])
        points = body.center + arms @ frame.T
        state = shared(result, points, classify).reshape(len(heights), len(angles), -1)
        distance = rotor.distance(points).reshape(state.shape)
        is_own = (state == SOLID) & (distance <= 0)
        labels = scipy.ndimage.label((state == YIELDED) | is_own)[0]
        beside = distance <= max(np.diff(radii).max(), distance.min())
        return np.isin(labels, labels[beside]) & (state == YIELDED)

    box = np.array([[0, corners[:, 2].min()], [norm(corners[:, :2]).max(), corners[:, 2].max()]])
    counts = np.array([40, 40] if case.dimension == 3 else [200, 1])
    for _ in range(2):  # the second lattice closes in on it
        cells = np.diff(box, axis=0)[0] / counts
        radii, heights = (box[0, i] + cells[i] * (np.arange(counts[i]) + 0.5) for i in (0, 1))
        if not (marks := reached(radii, heights)).any():
            return
        levels, _, rings = np.nonzero(marks)
        ends = np.array([[0, heights[levels.min()]], [radii[rings.max()], heights[levels.max()]]])
        box = (ends + np.outer([-1, 1], cells)).clip(*box)
    width, height = (np.diff(ends, axis=0)[0] + cells * [0.5, 1]) * [2, 1]
    of_volume = _bar(result, "yielded_volume") / (result.yielded_volume or np.inf)
    yield "cavern_width", width, cells[0] + width * of_volume / 2
    if case.dimension == 3:
        yield "cavern_height", height, cells[1] + height * of_volume


def _dead_volume(result: Solution) -> Iterator[Figure]:
    case, delta = result.case, delta_of(result)
    lower, upper = case.wet_bounds
    volume = wet_volume(case)
    count = int(_SAMPLES * min(np.prod(upper - lower) / volume, 16))
    # Multiples of the powers of one irrational number spread evenly in any dimension.
    ratio = {2: 1.324717957, 3: 1.220744085}[case.dimension]
    fractions = np.outer(np.arange(count) + 0.5, ratio ** -np.arange(1.0, case.dimension + 1)) % 1
    points = lower + fractions * (upper - lower)
    points = points[case.distance(points) > 0]
    speeds, excess = shared(
        result, points, lambda at: np.column_stack([norm(at.velocity), at.yield_deviation])
    ).T
    share = float(np.mean((speeds < _STAGNANT * np.nanmax(speeds)) & (excess <= delta)))
    of_samples = volume * np.sqrt(share * (1 - share) / len(points))
    of_fronts = min(_bar(result, "yielded_volume"), share * volume)
    yield "dead_volume", share * volume, float(of_samples + of_fronts)


def _permeability(result: Solution) -> Iterator[Figure]:
    """By Darcy's law, of a pack or a sample with a Newtonian fluid that passes along one axis."""
    case, passage = result.case, passage_of(result)
    is_medium = any(body.shape.is_sample for body in case.bodies) or not any(
        [*(body.fluid_inside for body in case.bodies), *(face.grips for face in case.faces)]
    )
    is_still = not any(b.is_driven or b.moves_freely or b.wall_velocity for b in case.bodies)
    if case.fluid.model != "newtonian" or not (case.bodies and is_medium and is_still):
        return
    ends = [
        [result.faces.get(face_name(a, side)) for side in (0, 1)] for a in range(case.dimension)
    ]
    flows = [min(abs(end.flow_rate) if end else 0.0 for end in pair) for pair in ends]
    flow, drop, widths = passage.flow_rate, passage.pressure_drop, case.upper - case.lower
    if not (flow and drop is not None and max(flows) > 0.99 * flow):
        return
    axis = int(np.argmax(flows))
    if passage.outflow is not None:  # between open faces, a body force drives beside their drop
        way = np.sign(result.faces[face_name(axis, 0)].flow_rate)
        drop += way * mean_force(case)[axis] * widths[axis]
    if drop:
        value = case.scales.viscosity * flow * widths[axis] ** 2 / (drop * widths.prod())
        error = _bar(result, "flow_rate") / flow + _bar(result, "pressure_drop") / abs(drop)
        yield "permeability", float(value), float(abs(value) * error)


def _loss(result: Solution) -> Iterator[Figure]:
    """Of a fitting with two ports: in velocity heads at its inlet, and in that pipe's length."""
    case, flow = result.case, passage_of(result).flow_rate
    if len(result.ports) != 2 or not flow or any(face.is_open for face in case.faces):
        return
    inlet, outlet = sorted(case.openings, key=lambda port: -result.ports[port.name].flow_rate)
    speed, leaving = flow / inlet.patch.area, flow / outlet.patch.area
    middles = np.array([inlet.patch.middle, outlet.patch.middle])
    loss = result.ports[inlet.name].pressure - result.ports[outlet.name].pressure
    loss += case.body_force(middles).mean(axis=0) @ (middles[1] - middles[0])
    loss += case.fluid.density * (speed**2 - leaving**2) / 2
    error = _bar(result, "pressure_drop") + 2 * abs(loss) * _bar(result, "flow_rate") / flow
    if head := case.fluid.density * speed**2 / 2:
        yield "loss_coefficient", loss / head, error / head
    radius = inlet.patch.area / inlet.patch.perimeter  # the hydraulic one
    is_round = case.dimension == 2 or inlet.patch.area < 1.01 * 4 * np.pi * radius**2
    if is_round and not case.slips:
        gradient = developed_stress(case, speed, radius, case.dimension) / radius
        yield "equivalent_length", loss / gradient, error / gradient
