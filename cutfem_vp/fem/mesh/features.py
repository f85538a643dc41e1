"""The places on the walls that need smaller cells: sharp edges, tight curves, narrow passages."""

from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.fem.mesh.frame import Frame
from cutfem_vp.fem.mesh.grading import WALL
from cutfem_vp.fem.mesh.solids import points_on, to_mesh

_PROBE = 1e-3
_WIDE = 0.4
"""A passage that is wider than this, in girths, needs no smaller cells than its walls have."""


def find_seeds(model: Any, frame: Frame, factor: float) -> Array:
    """Rows of a size and a point, for a `Grading` that will be scaled by `factor`."""
    seeds = [np.zeros((0, frame.dimension + 1))]
    if frame.case.bodies:
        seeds += [
            _sharp_edges(model, frame, frame.girth * WALL * max(factor, 1) / 2),
            *_tight_curves(model, frame),
            _narrow_passages(model, frame),
        ]
    return np.round(np.concatenate(seeds), 8)


def _probe(frame: Frame) -> float:
    """A small step, over which the distance still shows the solid and not its triangles."""
    return max(_PROBE, 20 * frame.solid_gap)


def _sharp_edges(model: Any, frame: Frame, interval: float) -> Array:
    """Seeds on the edges that jut into the fluid, where the stress is singular."""
    samples = [np.zeros((0, 3))]
    for entity in model.getEntities(frame.dimension - 2):
        length = model.occ.getMass(*entity) if entity[0] else 0.0
        samples.append(points_on(model, entity, int(length / interval) + 1)[1])
    points = to_mesh(frame, np.concatenate(samples))
    points = points[np.abs(frame.distance(points)) < _probe(frame) / 10]
    sharp = points[_protrusion(frame, points) > 0.08]
    size = frame.girth * WALL / (32 if frame.dimension == 2 else 2)
    return np.column_stack([np.full(len(sharp), size), sharp])


def _protrusion(frame: Frame, points: Array) -> Array:
    """The mean distance around points on a wall: zero where it is smooth, 0.25 at a right angle."""
    directions = lattice(*[np.arange(-1.5, 2)] * frame.dimension)
    directions /= norm(directions)[:, None]
    around = (points[:, None] + _probe(frame) * directions).reshape(-1, frame.dimension)
    return frame.distance(around).reshape(-1, len(directions)).mean(axis=1) / _probe(frame)


def _is_flat(model: Any, entity: tuple[int, int]) -> bool:
    return model.getType(*entity) in ("Plane", "Line")


def _tight_curves(model: Any, frame: Frame) -> list[Array]:
    """Seeds that give any curve half as many cells per turn as a sphere of one girth has."""
    seeds, widest = [], frame.girth * WALL
    for entity in model.getEntities(frame.dimension - 1):
        if _is_flat(model, entity):
            continue
        parameters, coordinates = points_on(model, entity, 256 if entity[0] == 1 else 64)
        points = to_mesh(frame, coordinates)
        curvature = np.abs(model.getCurvature(*entity, parameters.ravel()))
        sizes = np.maximum(4 * WALL / np.maximum(curvature, 1e-9), widest / 16)
        tight = (sizes < widest) & (np.abs(frame.distance(points)) < _probe(frame))
        seeds.append(np.column_stack([sizes[tight], points[tight]]))
    return seeds


def _narrow_passages(model: Any, frame: Frame) -> Array:
    """Seeds on the walls of bores and slots. `Grading` has the gaps between curved bodies.

    The size goes as the 3/4 power of the width, since a narrower passage is also a longer one.
    """
    least = frame.girth * WALL / (128 if frame.dimension == 2 else 4)
    interval, most = (8 * least, 4096) if frame.dimension == 2 else (2 * least, 64)
    samples, flatness = [], []
    for entity in model.getEntities(frame.dimension - 1):
        count = min(int(model.occ.getMass(*entity) ** (1 / entity[0]) / interval) + 1, most)
        samples.append(points_on(model, entity, count)[1])
        flatness.append(np.full(len(samples[-1]), _is_flat(model, entity)))
    points = to_mesh(frame, np.concatenate(samples))
    on_wall = np.abs(frame.distance(points)) < _probe(frame) * frame.girth
    points, is_flat = points[on_wall], np.concatenate(flatness)[on_wall]
    widths, faces_itself = _widths(frame, points)
    narrow = np.isfinite(widths) & (is_flat | faces_itself)
    sizes = 2 * WALL * frame.girth * (widths[narrow] / frame.girth) ** 0.75
    return np.column_stack([np.maximum(sizes, least), points[narrow]])


def _widths(frame: Frame, points: Array) -> tuple[Array, Array]:
    """How far the normal runs from points on walls to a parallel wall, and if that is their own.

    The width is infinite unless it is narrow. Each ray steps as far as the nearest wall is.
    """
    case, reach = frame.case, _WIDE * frame.girth * frame.length
    starts, own = frame.to_case(points), frame.distances(points).argmin(axis=0)
    normals = frame.normals(starts)
    walled = [face for face in case.faces if face.condition.type == "wall"]
    near = 1e-4 * reach
    lengths, hit = np.full(len(points), 20 * near), np.zeros(len(points), dtype=bool)
    running = np.arange(len(points))
    for _ in range(40):
        ends = starts[running] + lengths[running, None] * normals[running]
        offsets = [face.outward * (face.position - ends[:, face.axis]) for face in walled]
        clearance = np.min([case.distance(ends), *offsets], axis=0)
        hit[running] = clearance < near
        lengths[running] += clearance
        running = running[~hit[running] & (lengths[running] < reach)]
    ends = starts + lengths[:, None] * normals
    hit &= (lengths > 0) & np.all((ends > case.lower - near) | case.periodic, axis=1)
    hit &= np.all((ends < case.upper + near) | case.periodic, axis=1)
    opposite = frame.normals(ends - 2 * near * normals)
    for face in walled:
        on_face = np.abs(ends[:, face.axis] - face.position) < near
        opposite[on_face] = -face.outward * np.eye(case.dimension)[face.axis]
    hit &= np.sum(opposite * normals, axis=1) < -0.9
    own_distance = np.array([wall.distance(ends) for wall in case.walls])[own, np.arange(len(own))]
    return np.where(hit, lengths / frame.length, np.inf), own_distance < 2 * near
