"""The places on the walls that need smaller cells: sharp edges and tight curves."""

from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.fem.mesh.frame import Frame
from cutfem_vp.fem.mesh.grading import WALL
from cutfem_vp.fem.mesh.solids import points_on, to_mesh

_PROBE = 1e-3


def find_seeds(model: Any, frame: Frame, factor: float) -> Array:
    """Rows of a size and a point, for a `Grading` that will be scaled by `factor`."""
    seeds = [np.zeros((0, frame.dimension + 1))]
    if frame.case.bodies:
        seeds += [
            _sharp_edges(model, frame, WALL * max(factor, 1) / 2),
            *_tight_curves(model, frame),
        ]
    return np.round(np.concatenate(seeds), 8)


def _sharp_edges(model: Any, frame: Frame, interval: float) -> Array:
    """The stress is singular on an edge that juts into the fluid."""
    samples = [np.zeros((0, 3))]
    for entity in model.getEntities(frame.dimension - 2):
        length = model.occ.getMass(*entity) if entity[0] else 0.0
        samples.append(points_on(model, entity, int(length / interval) + 1)[1])
    points = to_mesh(frame, np.concatenate(samples))
    points = points[np.abs(frame.distance(points)) < _PROBE / 10]
    sharp = points[_protrusion(frame, points) > 0.08]
    size = WALL / (32 if frame.dimension == 2 else 2)
    return np.column_stack([np.full(len(sharp), size), sharp])


def _protrusion(frame: Frame, points: Array) -> Array:
    """The mean distance around points on a wall: zero where it is smooth, 0.25 at a right angle."""
    directions = lattice(*[np.arange(-1.5, 2)] * frame.dimension)
    directions /= norm(directions)[:, None]
    around = (points[:, None] + _PROBE * directions).reshape(-1, frame.dimension)
    return frame.distance(around).reshape(-1, len(directions)).mean(axis=1) / _PROBE


def _tight_curves(model: Any, frame: Frame) -> list[Array]:
    """Any curve gets at least half as many cells per turn as a sphere of unit diameter has."""
    seeds = []
    for entity in model.getEntities(frame.dimension - 1):
        if model.getType(*entity) in ("Plane", "Line"):
            continue
        parameters, coordinates = points_on(model, entity, 256 if entity[0] == 1 else 64)
        points = to_mesh(frame, coordinates)
        curvature = np.abs(model.getCurvature(*entity, parameters.ravel()))
        sizes = np.maximum(4 * WALL / np.maximum(curvature, 1e-9), WALL / 16)
        tight = (sizes < WALL) & (np.abs(frame.distance(points)) < _PROBE)
        seeds.append(np.column_stack([sizes[tight], points[tight]]))
    return seeds
