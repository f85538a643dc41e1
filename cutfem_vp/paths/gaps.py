"""The gaps around moving bodies: how far a step may go, and when they touch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.paths.kinematics import Kinematics, Route
from cutfem_vp.paths.outlines import Outline

CONTACT = 0.01
"""The default gap of contact, over the size of the smaller body."""
_LONGEST_SWEEP, _WIDEST_TURN, _LEFT_OF_GAP = 0.5, 0.3, 2 / 3
"""The limits of one step: in girths, in radians, and as the part of a gap that it must leave."""
_ROUND = 0.01
"""A body whose widest turn sweeps less than this part of its girth may turn further."""
_FACING = -0.95
_LOOKS = 64
"""The most places in a step at which the gaps are measured."""

type Obstacle = Callable[[Array], tuple[Array, Array]]
"""The distance of points from something, and its gradient."""


def _from_face(face: Face, points: Array) -> tuple[Array, Array]:
    inward = -face.outward * np.eye(points.shape[1])[face.axis]
    return face.outward * (face.position - points[:, face.axis]), inward + 0 * points


def _from_image(wall: Wall, shift: Array, points: Array) -> tuple[Array, Array]:
    """For points of the body itself, and not of its images, which the wall cannot tell apart."""
    shape = wall.body.shape
    distance = shape.distance(points - shift)
    return np.where(shape.distance(points) < 1e-3 * wall.size, distance, np.inf), 0 * points


def _gap(outline: Outline, obstacle: Obstacle, is_joined: bool) -> float:
    """The least distance. Where two things meet from the start, only walls that face count."""
    least = np.inf
    for _ in range(4):
        if not len(outline.points):
            break
        distance, normals = obstacle(outline.points)
        if is_joined:
            faces = np.sum(normals * outline.normals, axis=1) < _FACING
            distance = np.where(faces & (distance > -1e-6 * outline.wall.size), distance, np.inf)
        least = min(least, float(distance.min()))
        if least > 4 * outline.spacing:
            break
        outline = outline.near(int(distance.argmin()))
    return least


@dataclass(frozen=True)
class Pair:
    """A moving body, and the name of another body or of a face. Its own name is its image's."""

    body: int
    other: str
    size: float
    is_crossed: bool = False
    """Whether the body reaches through that face."""


class Gaps:
    """Arrays of gaps have an entry for each of the `pairs`."""

    def __init__(self, kinematics: Kinematics, contact: float | None) -> None:
        self._kinematics, self._case = kinematics, kinematics.case
        found = list(self._pairs(kinematics.start))
        self.pairs = [pair for pair, _, _ in found]
        self._are_joined = [pair.is_crossed or _gap(a, b, False) <= 0 for pair, a, b in found]
        self._sizes = np.array([pair.size for pair in self.pairs])
        first, contacts = self(kinematics.start), contact or CONTACT * self._sizes
        for index in np.flatnonzero(first < contacts / 10):
            name, other = self.names(index)
            cure = f"leave a gap of {np.broadcast_to(contacts, len(first))[index]:.3g} or more"
            problem = f"'{name}' starts in contact with '{other}', so it has no path; {cure}"
            raise InputError(f"bodies.{self.pairs[index].body}", problem)
        self._contacts = np.minimum(contacts, first / 2)

    def names(self, index: int | np.integer) -> list[str]:
        pair = self.pairs[index]
        return [self._case.bodies[pair.body].name, pair.other]

    def _walls(self, poses: Array) -> list[Wall]:
        case = self._case
        return [
            wall if body is wall.body else Wall(body, case.lower, case.upper, case.periodic)
            for wall, body in zip(case.walls, self._kinematics.bodies(poses), strict=True)
        ]

    def _pairs(self, poses: Array) -> Iterator[tuple[Pair, Outline, Obstacle]]:
        case, walls, moving = self._case, self._walls(poses), self._kinematics.moving
        periods = case.upper - case.lower
        for index in moving:
            wall, own = walls[index], case.walls[index]
            outline = Outline.of(wall)
            for number, other in enumerate(case.walls):
                if number > index or number not in moving:
                    pair = Pair(index, other.body.name, min(own.size, other.size))
                    yield pair, outline, walls[number].distance_and_gradient
            if wall.body.fluid_inside:  # no fluid lies between a vessel and a face
                continue
            bounds = np.array(own.body.shape.bounds())
            for face in case.faces:
                beyond = face.outward * (bounds[face.side, face.axis] - face.position)
                pair = Pair(index, face.name, own.size, beyond > 1e-6 * own.size)
                yield pair, outline, partial(_from_face, face)
            is_apart = case.periodic & (np.ptp(bounds, axis=0) < periods)
            for shift in np.diag(periods)[is_apart]:
                pair = Pair(index, wall.body.name, own.size)
                yield pair, outline, partial(_from_image, wall, shift)

    def __call__(self, poses: Array) -> Array:
        found = zip(self._pairs(poses), self._are_joined, strict=True)
        return np.array([_gap(outline, other, joined) for (_, outline, other), joined in found])

    def contact(self, before: Array, now: Array) -> list[str] | None:
        """The names of two things whose gap has closed, if any has."""
        closed = np.flatnonzero((now < 1.01 * self._contacts) & (now < before) & (before < np.inf))
        return self.names(closed[now[closed].argmin()]) if len(closed) else None

    def reach(self, route: Route, lately: Array) -> float:
        """The time at which a step along the route must end, if that is before its own end.

        `lately` are the gaps near its start.
        """
        if not self._kinematics.moving:
            return route.end
        walls = self._walls(route.poses)
        outlines = {index: Outline.of(walls[index]) for index in self._kinematics.moving}
        end = _first_zero(partial(self._room_to_sweep, outlines, route), route.start, route.end)
        # No gap closes faster than two walls advance, so no thin body is stepped through.
        moves = route.moves(end)
        closing = 2 * max(each.sweep(*np.split(moves[i], 2)) for i, each in outlines.items())
        if np.all(closing < lately - 2 * self._floors(lately)) and not any(self._are_joined):
            return end
        gaps = self(route.poses)
        floors = self._floors(gaps)

        def room(time: float) -> float:
            return float(np.min(self(route(time)) - floors, initial=self._sizes.sum() or 1.0))

        time, left = route.start, float(np.min(gaps - floors, initial=np.inf))
        while time < end:
            part = max((left + floors.min(initial=np.inf)) / (closing or 1e-300), 1 / _LOOKS)
            before, time = time, min(time + min(part, 1.0) * (end - route.start), end)
            if (left := room(time)) < 0:
                return _first_zero(room, before, time)
        return end

    def _floors(self, gaps: Array) -> Array:
        """The least that a step may leave of these gaps."""
        floors = np.maximum(_LEFT_OF_GAP * np.minimum(gaps, self._sizes), self._contacts)
        return np.minimum(floors, gaps - 0.005 * self._contacts)

    def _room_to_sweep(self, outlines: dict[int, Outline], route: Route, time: float) -> float:
        used = 0.0
        for index, outline in outlines.items():
            (shift, turn), girth = np.split(route.moves(time)[index], 2), outline.wall.girth
            used = max(used, outline.sweep(shift, turn) / (_LONGEST_SWEEP * girth))
            if angle := float(norm(turn)):
                is_round = outline.sweep(0 * shift, _WIDEST_TURN * turn / angle) < _ROUND * girth
                used = max(used, 0.0 if is_round else angle / _WIDEST_TURN)
        return 1 - used


def _first_zero(room: Callable[[float], float], start: float, end: float) -> float:
    """Just past the time at which there is no room left, or else the end."""
    if room(end) >= 0:
        return end
    slack = 1e-3 * (end - start)
    return min(brentq(room, start, end, xtol=slack) + slack, end)
