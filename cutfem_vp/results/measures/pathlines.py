"""Following particles through a steady flow, for their residence times and the stress they meet."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from cutfem_vp.arrays import Array, even_boxes, in_space, norm
from cutfem_vp.cases.analysis.passages import wet_volume
from cutfem_vp.cases.analysis.steadiness import find_frame, keeps_place
from cutfem_vp.cases.boundaries import Face, face_name
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.geometry.quadrature import cut_rule
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.measures.probing import into_box, onto_level, probe
from cutfem_vp.results.measures.through_flow import passage_of
from cutfem_vp.results.solution import Solution

_TOLERANCE = 3e-4
"""Of a step's error, over the distance from the nearest wall."""
_NEAREST = 4e-3
"""In reference lengths. Nearer a wall, a grid's small flow across it would decide a path."""
_LAYER = 0.02
"""In reference lengths: how far from a wall the divergence is taken to be that on it."""
_ARRIVED = 1e-4
"""In reference lengths: a particle that cannot step so far has reached the boundary."""
_PATIENCE, _MOST_STEPS = 1e4, 5000
"""The first is in volumes over the flow rate."""
_STILL = 1e-3
"""Of the flow's speed. A body's motion under this counts as none."""


@dataclass(frozen=True, eq=False, repr=False)
class Pathlines:
    """An entry for each particle."""

    points: list[Array]
    times: list[Array]
    """At its points."""
    greatest_stress: Array
    exits: list[str | None]
    """The port or the face that it left by. None if it is still in the fluid."""
    weights: Array
    """Its share of the flow that enters; of given seeds, an equal share."""

    @property
    def residence_times(self) -> Array:
        """Infinite for a particle that has not left."""
        return np.where([name is None for name in self.exits], np.inf, [t[-1] for t in self.times])

    @property
    def mean_residence_time(self) -> float:
        """Weighted by the flow, over the particles that have left."""
        left = np.isfinite(times := self.residence_times)
        return float(self.weights[left] @ times[left] / (self.weights[left].sum() or np.nan))

    @property
    def remaining(self) -> float:
        """The share that has not left."""
        return float(self.weights[~np.isfinite(self.residence_times)].sum())

    def histogram(self, of: str = "residence_times", bins: int = 24) -> tuple[Array, Array]:
        """The share of the flow in each bin, and the edges. The slowest 1% are in none."""
        if of not in (kinds := ("residence_times", "greatest_stress")):
            raise InputError("of", f"'{of}' is unknown; {suggest(of, kinds)}")
        values = getattr(self, of)
        values, weights = values[np.isfinite(values)], self.weights[np.isfinite(values)]
        if not len(values):
            raise InputError("of", "no particle has left; follow them for a longer time")
        tail = 0.99 if of == "residence_times" else 1.0
        top = np.quantile(values, tail, weights=weights, method="inverted_cdf")
        return np.histogram(values, bins, (values.min(), top), weights=weights)

    def __repr__(self) -> str:
        mean, still = self.mean_residence_time, 100 * self.remaining
        return f"<{len(self.exits)} pathlines: mean residence time {mean:.4g}, {still:.2g}% remain>"


def pathlines(result: Solution, seeds: Array | None, count: int, time: float | None) -> Pathlines:
    """Collective. Every rank gives the same seeds, and gets all the lines."""
    case, comm, passage = result.case, result.comm, passage_of(result)
    if result.time is not None or result.is_limit or result.at_rest:
        raise InputError("pathlines", "need a steady flow, and one that moves")
    if not passage.flow_rate and (seeds is None or time is None):
        raise InputError("pathlines", "nothing passes through this flow; give seeds and a time")
    if time is not None and not 0 < time < np.inf:
        raise InputError("time", f"should be positive, not {time}")
    if not 1 <= count < np.inf:
        raise InputError("count", f"should be at least 1, not {count}")
    period, frame = _period(result) if seeds is None else None, _steady_frame(result)
    if seeds is None:
        seeds, weights = _inlet_seeds(result, count, period)
    elif seeds.ndim != 2 or seeds.shape[1] != case.dimension or not len(seeds):
        raise InputError("seeds", f"should be rows of {case.dimension} coordinates")
    elif not (is_wet := probe(result, seeds).in_fluid).all():
        raise InputError("seeds", f"{seeds[~is_wet][0].tolist()} is not in the fluid; move it")
    else:
        weights = np.ones(len(seeds))
    end = time or _PATIENCE * wet_volume(case) / (passage.flow_rate or 1.0)
    mine = _follow(result, np.array_split(seeds, comm.size)[comm.rank], end, period, frame)
    points, times, stress, exits = zip(*comm.allreduce(mine), strict=True)
    return Pathlines([*points], [*times], np.array(stress), [*exits], weights / weights.sum())


def _steady_frame(result: Solution) -> RigidMotion:
    """That in which no wall changes its place: the box's, or one that turns with a paddle."""
    case, motions = result.case, {}
    for wall in case.walls:
        motion = RigidMotion(wall.body.center, *result.motion(wall.body.name))
        motions[wall.body.name] = motion.above(_STILL * case.flow_scales.speed, wall.girth)
    for name in (w.body.name for w in case.walls if not keeps_place(case, w, motions[w.body.name])):
        frame = find_frame(case, name, motions)
        if isinstance(frame, str) or frame.velocity.any():
            reason = frame if isinstance(frame, str) else "it travels through the box"
            problem = f"need a steady flow, but '{name}' changes its place, and {reason}"
            raise InputError("pathlines", f"{problem}; pose the case as seen from that body")
        return frame
    return RigidMotion(case.lower, np.zeros(case.dimension), np.zeros(3))


def _period(result: Solution) -> Face | None:
    """The end by which the flow enters a periodic box, if it has no inlet."""
    case, passage = result.case, passage_of(result)
    if passage.outflow is not None:
        return None
    ends = {a: result.faces.get(face_name(a, 0)) for a in np.flatnonzero(case.periodic).tolist()}
    flows = {axis: face.flow_rate for axis, face in ends.items() if face}
    side = int(flows[axis := max(flows, key=lambda axis: abs(flows[axis]))] < 0)
    position, held = float((case.lower, case.upper)[side][axis]), (False,) * case.dimension
    return Face(axis, side, position, case.boundaries.default, held)


def _inlet_seeds(result: Solution, count: int, period: Face | None) -> tuple[Array, Array]:
    """Quadrature points of the inlets and the flow at each, so that sums over them converge."""
    case, seeds, flows = result.case, [], []
    boxes = max(2, round(count ** (1 / (case.dimension - 1)) / 3))
    for border in [period] if period else case.borders:
        if isinstance(border, Face):
            if border is not period and not (border.is_open or border.condition.type == "velocity"):
                continue
            points, areas = _face_rule(case, border, boxes)
            points = _off_walls(case, points)
            points[:, border.axis] = border.position
        else:
            rule, patch = border.patch.rule(boxes), border.patch
            points, areas = patch.inside(rule.points, _NEAREST * patch.width), rule.weights
        seeds.append(points - 1e-2 * _ARRIVED * case.scales.length * border.normal)
        flows.append(-areas * (probe(result, seeds[-1]).velocity @ border.normal))
    enters = np.concatenate(flows) > 0
    return np.vstack(seeds)[enters], np.concatenate(flows)[enters]


def _face_rule(case: Case, face: Face, count: int) -> tuple[Array, Array]:
    def placed(points: Array) -> Array:
        return np.insert(points, face.axis, face.position, axis=1)

    low, high = np.delete(case.wet_bounds, face.axis, axis=1)
    boxes = even_boxes(low, high, count)
    rule = cut_rule(lambda points: case.distance(placed(points)), *boxes, subdivisions=1)
    return placed(rule.points), rule.weights


def _off_walls(case: Case, points: Array) -> Array:
    gap, points = _NEAREST * case.scales.length, points.copy()
    if (is_near := case.distance(points) < gap).any():
        points[is_near] = onto_level(case, points[is_near], gap)
    return points


def _carrying(result: Solution, frame: RigidMotion, points: Array) -> Fields:
    """Collective: the fields, with the velocity across a wall freed of the grid's divergence.

    That velocity should vanish as the distance squared. Any part that goes as the distance would,
    in a slow particle's long time, carry it on to the wall or far off it.
    """
    case = result.case
    placed, inside = into_box(case, points)
    found = result.flow.sample(placed)
    velocity = np.where(inside[:, None], found.velocity - frame.at(placed), np.nan)
    for wall in (wall for wall in case.walls if wall.body.slip is None):
        distance, normals = wall.distance_and_gradient(placed)
        for port in (port for port in case.openings if port.host == case.walls.index(wall)):
            distance, normals = port.sheet.opened(placed, distance, normals)
        fading = np.exp(-((distance / (_LAYER * case.scales.length)) ** 2))
        velocity -= (fading * distance * np.einsum("pii->p", found.gradient))[:, None] * normals
    return Fields.of(case.resolved_fluid, points, replace(found, velocity=velocity))


def _follow(
    result: Solution, seeds: Array, end: float, period: Face | None, frame: RigidMotion
) -> list[tuple[Array, Array, float, str | None]]:
    """By Bogacki and Shampine's pair of rules, with a step of its own for each particle.

    The steps are taken in the `frame`, and their points are turned back into the box at the end.
    """
    case, length, start = result.case, result.case.scales.length, probe(result, seeds)
    points, times = seeds.copy(), np.zeros(len(seeds))
    velocity, stress = start.velocity - frame.at(seeds), start.stress
    steps = 0.01 * length / norm(velocity).clip(1e-300)
    exits: list[str | None] = [None] * len(seeds)
    live = np.arange(len(seeds))
    trail = [(live, points.copy(), times.copy())]
    for _ in range(_MOST_STEPS):
        if not result.comm.allreduce(len(live)):
            break
        here, first, step = points[live], velocity[live], np.minimum(steps, end - times)[live, None]
        second = _carrying(result, frame, here + step * first / 2).velocity
        third = _carrying(result, frame, here + step * np.nan_to_num(second) * 3 / 4).velocity
        there = here + step * (2 * first + 3 * second + 4 * third) / 9
        last = _carrying(result, frame, np.where(np.isfinite(there), there, here))
        errors = norm(step * (-5 * first + 6 * second + 8 * third - 9 * last.velocity) / 72)
        errors /= _TOLERANCE * case.distance(here).clip(_NEAREST * length, length / 10)
        if period:  # it ends one period on
            travel = period.outward * (period.position - there[:, period.axis])
            errors[travel > (case.upper - case.lower)[period.axis]] = np.nan
        is_taken, reach = errors <= 1, step[:, 0] * norm(first)
        taken = live[is_taken]
        points[taken], velocity[taken] = there[is_taken], last.velocity[is_taken]
        times[taken] += step[is_taken, 0]
        stress[taken] = np.maximum(stress[taken], last.stress[is_taken])
        trail.append((taken, points[taken], times[taken]))
        growth = np.nan_to_num(0.8 * errors.clip(1e-9) ** (-1 / 3), nan=0.3).clip(0.2, 3)
        steps[live] = step[:, 0] * np.minimum(growth, length / 4 / reach.clip(1e-300))

        is_blocked = np.isnan(errors) & (reach < _ARRIVED * length)
        blocked = live[is_blocked]
        for particle, name in zip(blocked, _exits(case, points[blocked], period), strict=True):
            exits[particle] = name
        at_walls = np.array([particle for particle in blocked if exits[particle] is None], int)
        points[at_walls] = _off_walls(case, points[at_walls])  # a wall that slips leaks a little
        live = np.array([p for p in live if exits[p] is None and times[p] < end * (1 - 1e-12)], int)
    owners, places, moments = map(np.concatenate, zip(*trail, strict=True))
    if frame and len(places):
        turns = scipy.spatial.transform.Rotation.from_rotvec(np.outer(moments, frame.spin))
        places = frame.origin + turns.apply(in_space(places - frame.origin))[:, : case.dimension]
    lines = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
    return [(places[lines[p]], moments[lines[p]], stress[p], exits[p]) for p in range(len(seeds))]


def _exits(case: Case, points: Array, period: Face | None) -> list[str | None]:
    """The name of the way out that each point has reached, if it is one."""
    names, reach = np.full(len(points), None), 3 * _ARRIVED * case.scales.length
    for face in case.faces:
        if face.is_open or face.condition.type == "velocity":
            names[abs(points[:, face.axis] - face.position) < reach] = face.name
    if period:
        far = (case.upper, case.lower)[period.side][period.axis]
        names[abs(points[:, period.axis] - far) < reach] = face_name(period.axis, 1 - period.side)
    for port in case.openings:
        names[port.patch.holds(points, reach)] = port.name
    return names.tolist()
