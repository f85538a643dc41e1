"""Finding the patch of each port, and the flat patches that a port could be on."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from cutfem_vp.arrays import Array, digest, face_lattice, norm
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.ports import Opening, Port
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.flats import FLUSH, Distance
from cutfem_vp.geometry.patches import Patch, find_patch, planes_at

_ASTRAY = 0.05
"""How far off its patch a port's point may lie, in the patch's widths."""
_GENTLE, _NARROW = np.radians(20), 0.3
"""A patch is a facet of a curve if the wall bends less at its rim, and it has less of its size."""
_MOST_LISTED, _MOST_TRIED = 12, 40

_found: dict[tuple[str, tuple[float, ...]], tuple[Patch, int | str, Patch] | None] = {}
"""By the geometry and the point, since a study makes many cases of one shape."""


class Geometry(Protocol):
    """What is read of a case."""

    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def periodic(self) -> tuple[bool, ...]: ...
    @property
    def walls(self) -> tuple[Wall, ...]: ...
    @property
    def geometry_fingerprint(self) -> str: ...
    def distance(self, points: Array) -> Array: ...
    def wall_points(self, wall: Wall) -> Array: ...


class _Solids:
    """A case without its gases. A port keeps its place, wherever the liquid's surface goes."""

    def __init__(self, case: Geometry) -> None:
        self.lower, self.upper, self.periodic = case.lower, case.upper, case.periodic
        self.walls, self.wall_points = (
            tuple(w for w in case.walls if not w.body.gas),
            case.wall_points,
        )
        shapes = [[wall.body.shape.fingerprint, wall.body.fluid_inside] for wall in self.walls]
        self.geometry_fingerprint = digest([self.lower, self.upper, self.periodic, shapes])

    def distance(self, points: Array) -> Array:
        none = np.full(points.shape[:-1], np.inf)
        return np.min([none, *(wall.distance(points) for wall in self.walls)], axis=0)


def place_port(case: Geometry, port: Port) -> Opening:
    if len(port.at) != len(case.lower):
        raise InputError("at", f"needs {len(case.lower)} entries, as the case's points have")
    numbers = [number for number, wall in enumerate(case.walls) if not wall.body.gas]
    case = case if len(numbers) == len(case.walls) else _Solids(case)
    at, key = np.array(port.at), (case.geometry_fingerprint, port.at)
    if key not in _found:
        if len(_found) > 256:
            _found.clear()
        patch = _patch_at(case, at)
        is_on = patch and patch.holds(at[None], _ASTRAY * patch.width)[0]
        _found[key] = (patch, *_host(case, patch)) if patch and is_on else None
    if (found := _found[key]) is None:
        patches = "; ".join(map(describe, flat_patches(case)))
        cure = f"there are patches at {patches}" if patches else "this case has none"
        raise InputError("at", f"{list(port.at)} is on no flat patch of a wall or a face; {cure}")
    rim = found[0].plane.points(found[0].rim[:, 0])
    if np.any(
        case.periodic & (np.minimum(rim - case.lower, case.upper - rim) < 2 * found[0].slack)
    ):
        raise InputError("at", "is on a patch that reaches a periodic end; give it to [boundaries]")
    patch, host, sheet = found
    return Opening(port, patch, host if isinstance(host, str) else numbers[host], sheet)


def describe(patch: Patch) -> str:
    places = 3 - int(np.floor(np.log10(patch.width)))
    point = ", ".join(f"{round(x, places) + 0.0:g}" for x in patch.middle)
    return f"[{point}] (area {patch.area:.3g})"


def flat_patches(case: Geometry) -> list[Patch]:
    """The largest that the fluid touches."""
    patches: list[Patch] = []
    points = _flat_points(case)
    for _ in range(_MOST_TRIED):
        if not len(points) or len(patches) == _MOST_LISTED:
            break
        patch, points = _patch_at(case, points[0]), points[1:]
        if patch:
            patches.append(patch)
            points = points[~patch.holds(points, 1e-2 * patch.width)]
    return sorted(patches, key=lambda patch: (-float(f"{patch.area:.3g}"), *patch.middle))


def _within(distance: Distance, lower: Array, upper: Array) -> Distance:
    def bounded(points: Array) -> Array:
        return np.minimum(distance(points), np.minimum(points - lower, upper - points).min(axis=-1))

    return bounded


def _size(case: Geometry) -> float:
    return float(min(*(wall.size for wall in case.walls), *(case.upper - case.lower)))


def slack_of(case: Geometry) -> float:
    """A surface file may have only seven digits."""
    is_rounded = any(wall.body.shape.is_faceted for wall in case.walls)
    return 10 * FLUSH * _size(case) + is_rounded * FLUSH * np.abs([case.lower, case.upper]).max()


def _patch_at(case: Geometry, at: Array) -> Patch | None:
    distance = _within(case.distance, case.lower, case.upper)
    patch = find_patch(distance, at, slack_of(case), float(norm(case.upper - case.lower)))
    if patch is None:
        return None
    is_gentle = np.median(abs(patch.angles - np.pi)) < _GENTLE
    return None if is_gentle and patch.width < _NARROW * _size(case) else patch


def _host(case: Geometry, patch: Patch) -> tuple[int | str, Patch]:
    """The face or the body that it lies on, and its sheet there."""
    middle, axis = patch.middle, int(abs(patch.normal).argmax())
    side = int(patch.normal[axis] > 0)
    if abs(middle[axis] - (case.lower, case.upper)[side][axis]) < patch.slack:
        return face_name(axis, side), patch
    body = int(np.argmin([wall.distance(middle[None])[0] for wall in case.walls]))
    wall = case.walls[body]
    if _is_own_rim(wall, patch):
        return body, patch
    margin = (case.upper - case.lower).max() / 4
    distance = _within(wall.distance, case.lower - margin, case.upper + margin)
    return body, find_patch(distance, middle, patch.slack, 12 * margin) or patch


def _is_own_rim(wall: Wall, patch: Patch) -> bool:
    """Whether the wall itself leaves the plane all round the patch."""
    sides = patch.rim[:, 1] - patch.rim[:, 0]
    outward = sides[:, ::-1] * [1, -1] / norm(sides)[:, None]
    beyond = patch.plane.points(patch.rim.mean(axis=1) + 0.02 * patch.width * outward)
    return bool(np.all(abs(wall.distance(beyond)) > patch.slack))


def _faces(case: Geometry) -> Iterator[Array]:
    for axis in np.flatnonzero(~np.array(case.periodic)).tolist():
        for corner in case.lower, case.upper:
            points = face_lattice(case.lower, case.upper, axis, corner[axis], 31)
            yield points[case.distance(points) > 0]


def _flat_points(case: Geometry) -> Array:
    """Points of the boundary around which it is flat, those of the commonest planes first."""
    distance, slack = _within(case.distance, case.lower, case.upper), slack_of(case)
    points = np.vstack([*_faces(case), *map(case.wall_points, case.walls)])
    points, normals = planes_at(distance, points, 10 * slack)
    is_flat = norm(normals) > 0.5
    for way in np.random.default_rng(0).normal(size=(8, len(case.lower))):
        along = way - (normals @ way)[:, None] * normals
        along *= 0.02 * _size(case) / norm(along)[:, None].clip(1e-300)
        is_flat &= abs(distance(points + along - slack * normals) - slack) < slack / 2
    points, normals = points[is_flat], normals[is_flat]
    _, planes, counts = np.unique(
        np.round(normals, 3), axis=0, return_inverse=True, return_counts=True
    )
    return points[np.argsort(-counts[planes], kind="stable")]
