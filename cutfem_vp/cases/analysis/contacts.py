"""Walls that touch and move differently: the force between them is infinite, as no fluid slips."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.walls import Wall

_GAP = 1e-6
"""The widest gap that is a contact, over the body's size."""
_SLIDING = 1e-2
"""The least share of their speed by which walls differ. Rolling ones seem to, by sqrt(_GAP)."""
_PRESSING, _SUNK = 0.5, 0.05
"""A body rests on a wall if this share of its force is towards it, and no more than this share of
its size is beyond it: a rod that passes through a wall does not rest on it."""
_FOLLOWED = 256


@dataclass(frozen=True)
class Contact:
    """The names of a body, and of the body or face that it touches."""

    body: str
    other: str
    is_face: bool
    is_resting: bool
    """Whether the body is free, and its force presses it against a wall at rest."""

    @property
    def warning(self) -> str:
        other = self.other if self.is_face else f"'{self.other}'"
        if self.is_resting:
            return (
                f"'{self.body}' rests in contact with {other}, which bears its force, so it is "
                "held still; leave a gap to find how it moves"
            )
        return (
            f"'{self.body}' touches {other} and moves differently there, so its "
            "force and motion depend on the mesh; leave a gap, or match the velocities"
        )


def find_contacts(case: Definition) -> Iterator[Contact]:
    walls = [wall for wall in case.walls if wall.body.sticks]
    faces = [face for face in case.faces if all(face.held)]
    for index, wall in enumerate(walls):
        for other in walls[:index]:
            if _moves(wall.body) or _moves(other.body):
                is_swapped = other.body.moves_freely and not wall.body.moves_freely
                yield from _contact(case, *((other, wall) if is_swapped else (wall, other)))
        for face in faces:
            # A uniform inflow into a pipe is an idealization that nobody means to the letter.
            if _moves(wall.body) or (face.condition.value and not wall.body.fluid_inside):
                yield from _contact(case, wall, face)


def _moves(body: Body) -> bool:
    return body.is_driven or body.is_free


def _contact(case: Definition, wall: Wall, other: Wall | Face) -> Iterator[Contact]:
    points, body = _shared_points(case, wall, other), wall.body
    points = points[~case.on_ports(points, 1e-3 * wall.size)]  # a port is no wall
    if not len(points):
        return
    if isinstance(other, Face):
        name, is_free = other.name, body.is_free
        theirs = np.array([other.velocity(points, time) for time in case.sample_times])
        usual = norm(other.velocity(case.wet_samples(other))).max(initial=0.0)
    else:
        name, is_free = other.body.name, body.is_free or other.body.is_free
        theirs, usual = other.velocity(points), _speed(other)
    sliding = norm(np.nan_to_num(theirs) - wall.velocity(points)).max()
    if is_free or sliding > _SLIDING * max(_speed(wall), usual):
        is_still = not (theirs.any() or (isinstance(other, Wall) and _moves(other.body)))
        is_resting = is_still and _rests(wall, other, points)
        yield Contact(body.name, name, isinstance(other, Face), is_resting)


def _speed(wall: Wall) -> float:
    return float(norm(wall.body.translation) + norm(wall.body.spin) * wall.girth / 2)


def _rests(wall: Wall, other: Wall | Face, points: Array) -> bool:
    body, force = wall.body, np.array(wall.body.force or 0.0)
    if not force.any() or body.spin.any() or any(body.torque or ()):
        return False
    if isinstance(other, Face):
        normal = -other.outward * np.eye(len(force))[other.axis]
    else:
        normals = other.distance_and_gradient(points)[1]
        normal = normals[np.argmin(normals @ force)]
    sunk = body.shape.extent(-normal) + (points @ normal).min()
    return bool(-normal @ force > _PRESSING * norm(force) and sunk < _SUNK * wall.size)


def _reach(case: Definition, wall: Wall) -> Array:
    """The corners of a box that holds the wall and its periodic images."""
    low, high = wall.body.shape.bounds()
    box = low + wall.shifts.min(axis=0), high + wall.shifts.max(axis=0)
    return np.clip(box, case.lower, case.upper)


def _shared_points(case: Definition, wall: Wall, other: Wall | Face) -> Array:
    """Points of both walls beside the fluid, by halving the cells that distances leave open."""
    gap, (lower, upper) = _GAP * wall.size, _reach(case, wall)
    if isinstance(other, Face):
        is_across, walls = np.arange(case.dimension) == other.axis, [wall]
        low, high = (np.where(is_across, other.position, end) for end in (lower, upper))
    else:
        (low, high), walls = _reach(case, other), [wall, other]
    lower, upper = np.maximum(lower - gap, low), np.minimum(upper + gap, high)
    if np.any(upper < lower):
        return np.zeros((0, case.dimension))
    half, centers = (upper - lower) / 2, (lower + upper)[None] / 2
    while len(centers):
        misses = np.max([*(abs(w.distance(centers)) for w in walls), -case.distance(centers)], 0)
        nearest = np.argsort(misses, kind="stable")[:_FOLLOWED]
        centers = centers[nearest[misses[nearest] <= norm(half) + gap]]
        if norm(half) < gap:
            break
        is_long = half > half.max() / 2
        half = np.where(is_long, half / 2, half)
        corners = lattice(*(np.array([-1.0, 1.0] if each else [0.0]) for each in is_long))
        centers = (centers[:, None] + corners * half).reshape(-1, case.dimension)
    return centers
