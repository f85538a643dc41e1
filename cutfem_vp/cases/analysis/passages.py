"""Where there is fluid, and whether what flows in can get out."""

import numpy as np

from cutfem_vp.arrays import AXES, Array, face_lattice, lattice, norm
from cutfem_vp.cases.analysis.wall_velocities import active_walls, wet_wall
from cutfem_vp.cases.boundaries import Face, shared_edge
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.landmarks import box_means, named_axes, places_of, quantity_of
from cutfem_vp.cases.ports import Opening
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.flats import Distance
from cutfem_vp.geometry.quadrature import cut_rule

IMBALANCE = 5e-3
"""The share of the flow through the faces that may go missing, as sampling them is not exact."""


def is_positive_somewhere(distance: Distance, lower: Array, upper: Array) -> bool:
    """In a box, by halving the cells that the distance cannot rule out."""
    if np.any(upper <= lower):
        return False
    half, centers = (upper - lower) / 2, (lower + upper)[None] / 2
    corners = lattice(*[np.array([-1.0, 1.0])] * len(lower))
    for _ in range(20):
        values = distance(centers)
        if values.max() > 1e-9 * np.max(upper - lower):
            return True
        hopeful = np.argsort(-values)[:4000]
        hopeful = hopeful[values[hopeful] > -1.5 * np.linalg.norm(half)]
        if not len(hopeful):
            break
        half = half / 2
        centers = (centers[hopeful, None] + corners * half).reshape(-1, len(lower))
    return False


class _Chambers:
    """Parts of the box between which no fluid can pass. Thin walls may go unnoticed."""

    def __init__(self, case: Definition, cut: int | None = None) -> None:
        """Fluid does not pass the ends of the periodic axis `cut`."""
        self.lower, upper = case.wet_bounds
        count = {2: 256, 3: 40}[case.dimension] if _may_divide(case) else 1
        self.widths = (upper - self.lower) / count
        self.labels = np.ones((count,) * case.dimension, dtype=int)
        if count == 1:
            return
        from scipy import ndimage

        centers = self.lower + self.widths * (
            np.moveaxis(np.indices(self.labels.shape), 0, -1) + 0.5
        )
        may_be_wet = case.distance(centers) > -0.6 * np.linalg.norm(self.widths)
        self.labels = ndimage.label(may_be_wet)[0]
        for axis in set(np.flatnonzero(case.periodic).tolist()) - {cut}:
            ends = np.moveaxis(self.labels, axis, 0)
            while (apart := (ends[0] != ends[-1]) & (ends[0] * ends[-1] > 0)).any():
                self.labels[self.labels == ends[-1][apart][0]] = ends[0][apart][0]

    def at(self, points: Array) -> Array:
        cells = np.clip((points - self.lower) // self.widths, 0, len(self.labels) - 1).astype(int)
        return self.labels[tuple(cells.T)]


def _may_divide(case: Definition) -> bool:
    """Bodies clear of the faces divide nothing, and a moving one can carry volume across."""
    if any(body.is_driven or body.moves_freely for body in case.bodies):
        return False
    return any(
        body.fluid_inside or _reaches_a_face(case, body.shape.bounds()) for body in case.bodies
    )


def _reaches_a_face(case: Definition, bounds: tuple[Array, Array]) -> bool:
    return bool(np.any(bounds[0] <= case.lower) or np.any(bounds[1] >= case.upper))


def _solid_part(distance: Array, count: int, widths: Array) -> Array:
    """Of the square around each point of a face's lattice, from the distance to a wall there."""
    rises = np.gradient(distance.reshape((count,) * len(widths)))
    across_sample = norm(np.reshape(rises, (len(widths), -1)).T) + 1e-9 * widths.min()
    return np.clip(0.5 - distance / across_sample, 0, 1)


def wet_area(case: Definition, axis: int, position: float) -> float:
    """Of the box's section at a position along an axis."""
    count = {2: 4096, 3: 256}[case.dimension]
    widths = np.delete(np.ptp(case.wet_bounds, axis=0), axis) / count
    distance = case.distance(face_lattice(*case.wet_bounds, axis, position, count))
    solid = _solid_part(distance, count, widths).sum() if distance.min() < 0 else 0.0
    return float((len(distance) - solid) * widths.prod())


def wetted_perimeter(case: Definition, axis: int, position: float) -> float:
    """Of the walls around the box's section. It is zero where the fluid meets a stream instead."""
    count = {2: 4096, 3: 256}[case.dimension]
    widths = np.delete(np.ptp(case.wet_bounds, axis=0), axis) / count
    end, perimeter = Face(axis, 0, position, case.boundaries.default, ()), 0.0
    for face in (face for face in case.faces if face.axis != axis):
        edge = shared_edge(end, face, *case.wet_bounds)
        share = np.mean(case.distance(edge) > 0)
        if face.condition.type == "wall":
            across = np.delete(widths, face.axis - (face.axis > axis))
            perimeter += face.grips * share * np.prod(count * across)
        elif share and face.condition.type != "slip":
            return 0.0
    distance = case.distance(end.samples(*case.wet_bounds, count))
    if distance.min() < (depth := widths.max()):  # the area of a strip along the bodies
        strip = _solid_part(distance - depth, count, widths) - _solid_part(distance, count, widths)
        perimeter += strip.sum() * widths.prod() / depth
    return float(perimeter)


def wet_volume(case: Definition) -> float:
    (lower, upper), count = case.wet_bounds, {2: 32, 3: 12}[case.dimension]
    if not case.bodies:
        return float(np.prod(upper - lower))
    corners = lattice(*np.linspace(lower, upper, count, endpoint=False).T)
    widths = np.tile((upper - lower) / count, (len(corners), 1))
    return float(cut_rule(case.distance, corners, widths, subdivisions=1).weights.sum())


def _mean_speeds(case: Definition, face: Face, points: Array, widths: Array) -> Array:
    """[time, point]: the velocity along the face's axis, over the square around each point."""
    value, times = face.condition.value, case.sample_times
    formula = value[face.axis] if isinstance(value, tuple) else None
    if not isinstance(formula, str):
        return np.nan_to_num([face.velocity(points, time)[:, face.axis] for time in times])
    varies, sides = named_axes(formula), np.insert(widths, face.axis, 0.0)
    (size,), speed = places_of(sides[None]), quantity_of(formula)
    corners = (places_of(points - sides / 2, time) for time in (times if varies[3] else times[:1]))
    return np.array([box_means(speed, each, size, varies) for each in corners])


def _fluxes(case: Definition, face: Face, count: int) -> tuple[Array, Array]:
    """Points of a face, and the outflow around each at each sample time (one a row)."""
    points = face.samples(*case.wet_bounds, count)
    widths = np.delete(np.ptp(case.wet_bounds, axis=0), face.axis) / count
    wetness, carried = np.ones(len(points)), np.zeros(len(points))
    for wall in case.walls:
        distance = wall.distance(points)
        if distance.min() < 0:  # it crosses the face, and carries volume through it if it moves
            solid = np.minimum(_solid_part(distance, count, widths), wetness)
            carried[solid > 0] += solid[solid > 0] * wall.velocity(points[solid > 0])[:, face.axis]
            wetness -= solid
    speeds = np.zeros((len(case.sample_times), len(points)))
    speeds[:, wetness > 0] = _mean_speeds(case, face, points[wetness > 0], widths)
    return points, face.outward * widths.prod() * (wetness * speeds + carried)


def _port_fluxes(case: Definition, port: Opening) -> tuple[Array, Array]:
    """The same for a port."""
    rule = port.patch.rule(16)
    outflows = rule.weights * (port.velocity(rule.points) @ port.normal)
    return rule.points, np.tile(outflows, (len(case.sample_times), 1))


def _imbalance(
    case: Definition, faces: list[Face], chambers: _Chambers, count: int
) -> tuple[float, float]:
    """The greatest net outflow from a chamber with no open face, and the flow through all faces."""
    outlets = [case.wet_samples(face) for face in case.borders if face.has_pressure]
    vented = {label for points in outlets for label in chambers.at(points)}
    if vented >= set(np.unique(chambers.labels)):
        return 0.0, 0.0
    samples = [_fluxes(case, face, count) for face in faces]
    samples += [_port_fluxes(case, port) for port in case.openings if not port.is_open]
    sliding = 0.0
    for wall in active_walls(case):
        points, areas = wet_wall(case, wall)
        given = wall.surface_velocity(points)
        samples.append(
            (points, np.tile(np.sum(given * areas, axis=1), (len(case.sample_times), 1)))
        )
        sliding += norm(given) @ norm(areas)  # a little of it crosses any wall's facets
    labels = chambers.at(np.concatenate([points for points, _ in samples]))
    fluxes = np.concatenate([flux for _, flux in samples], axis=1)
    nets = [net for label in set(labels) - vented for net in fluxes[:, labels == label].sum(axis=1)]
    return max(nets, key=abs, default=0.0), np.abs(fluxes).sum(axis=1).max() + sliding


def check_passages(case: Definition) -> None:
    """Refuse a given flow rate that the bodies block."""
    for axis in np.flatnonzero(case.fluid.flow_rate or ()).tolist():
        ends = np.moveaxis(_Chambers(case, cut=axis).labels, axis, 0)
        if not set(ends[0].ravel()) & set(ends[-1].ravel()) - {0}:
            problem = f"the bodies block the flow along {AXES[axis]}; open a passage"
            raise InputError("fluid.flow_rate", problem)
    if fed := [face for face in case.borders if face.flow_rate is not None]:
        chambers = _Chambers(case)
        outlets = [case.wet_samples(face) for face in case.borders if face.has_pressure]
        vented = set(chambers.at(np.concatenate(outlets)))
        for face in (f for f in fed if not vented & set(chambers.at(case.wet_samples(f)))):
            problem = "the bodies block its flow; open a passage to a face of type = 'outflow'"
            raise InputError(case.key_of(face), problem)


def check_mass_balance(case: Definition) -> None:
    moving = any(body.is_driven for body in case.bodies)
    faces = [f for f in case.faces if not f.is_open and (moving or f.condition.type == "velocity")]
    if not (faces or active_walls(case)) and all(port.is_open for port in case.openings):
        return
    chambers, count = _Chambers(case), {2: 2048, 3: 64}[case.dimension]
    net, gross = _imbalance(case, faces, chambers, count)
    # A narrow jet, or a small body in a face, needs finer sampling.
    if abs(net) > IMBALANCE * gross and (moving or abs(net) < 0.3 * gross):
        net, gross = _imbalance(case, faces, chambers, 10 * count)
    if abs(net) > IMBALANCE * gross:
        key = "ports" if case.ports else "boundaries"
        way = "inflow has no way out" if net < 0 else "outflow has no way in"
        cure = f"make a {'port' if case.ports else 'face'} type = 'outflow'"
        if any(face.is_open for face in case.borders) or chambers.labels.max() > 1:
            cure = "the bodies block it; open a passage to a face of type = 'outflow'"
        for wall in active_walls(case)[:1]:
            key, cure = f"bodies.{case.walls.index(wall)}.wall_velocity", f"balance it, or {cure}"
        raise InputError(key, f"a net {way} ({abs(net):.3g} per time); {cure}")
