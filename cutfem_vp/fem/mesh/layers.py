"""Flattening the cells against the walls, where a yield-stress fluid slides on a thin layer.

gmsh makes cells that are as tall as they are wide. Drawing the nodes towards the nearest wall
resolves the layer with no more unknowns, and works for any shape that has a distance.
"""

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.mesh.cells import Cells, edge_ends
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE, Frame

DEPTH = 0.5
"""Nodes further than this many girths from a wall stay where they are."""


def flatten(cells: Cells, frame: Frame, ratio: float) -> Cells:
    """The mesh, with the cells on the walls `ratio` times as tall wherever there is room."""
    if ratio >= 1 or not frame.case.bodies:
        return cells
    count = frame.dimension + 1
    middles, first = np.unique(cells.nodes[:, count:], return_index=True)
    ends = cells.nodes[:, edge_ends(frame.dimension)].reshape(-1, 2)[first]
    distance = frame.wall_distance(cells.points)
    sag = distance[middles] - distance[ends].mean(axis=1)
    vertices = np.unique(cells.vertices[distance[cells.vertices] < DEPTH * frame.girth])
    pull = np.zeros_like(cells.points)
    pull[vertices] = (1 - ratio) * _pull(frame, cells.points[vertices], distance[vertices])
    movable = np.ones_like(cells.points)
    for side in frame.sides:
        movable[frame.offset(side, cells.points) < NEGLIGIBLE, side.axis] = 0

    for port in frame.ports:  # a port has no layer, and its nodes stay in its plane
        depths = abs(port.patch.plane.depths(frame.to_case(cells.points))) / frame.length
        is_near = port.patch.holds(frame.to_case(cells.points), DEPTH * frame.length)
        normal = frame.basis @ port.normal
        pull -= np.outer(is_near * (1 - depths / DEPTH).clip(0) * (pull @ normal), normal)

    def moved(pull: Array) -> Cells:
        shifts = pull * distance[:, None]
        # An edge keeps its node in the middle, but bends to follow a curved wall.
        shifts[middles] = shifts[ends].mean(axis=1) + pull[ends].mean(axis=1) * sag[:, None]
        return Cells(cells.points + movable * shifts, cells.nodes)

    twins = cells.periodic_twins(frame)
    sizes, distortion = cells.signed_sizes(), cells.distortion()
    changed = np.arange(len(cells.nodes))
    for attempt in range(200):
        flattened = moved(pull)
        part = Cells(flattened.points, cells.nodes[changed])
        crushed = part.signed_sizes() / sizes[changed] < ratio / 4
        spoilt = crushed | (part.distortion() < np.minimum(0.2, distortion[changed] / 2))
        if not spoilt.any():
            return flattened
        weakened = np.zeros(len(pull), dtype=bool)
        weakened[part.vertices[spoilt]] = True
        weakened[twins[weakened[twins].any(axis=1)]] = True
        # Gently, or the neighbours that are still pulled get crushed in their turn.
        pull[weakened] *= 0.9 if attempt < 60 else 0.7
        changed = np.flatnonzero(weakened[cells.vertices].any(axis=1))
    return cells


def _pull(frame: Frame, points: Array, distance: Array) -> Array:
    """The shift per distance from the wall that would leave the cells on it no height at all."""
    faces = [side for side in frame.sides if side.face and not side.face.is_mirror]

    def clearance(places: Array) -> Array:
        return np.min(
            [frame.wall_distance(places), *(frame.offset(s, places) for s in faces)], axis=0
        )

    steps = 1e-4 * np.eye(frame.dimension)
    slopes = [frame.wall_distance(points + s) - frame.wall_distance(points - s) for s in steps]
    normals = np.column_stack(slopes)
    normals /= np.maximum(norm(normals), 1e-4)[:, None]

    # The shift must vanish where another wall becomes the nearest. Find that place by bisection.
    distance = np.maximum(distance, 0)
    low, high = distance, np.full_like(distance, DEPTH * frame.girth)
    for _ in range(10):
        middle = (low + high) / 2
        clear = clearance(points + (middle - distance)[:, None] * normals) > 0.9 * middle
        low, high = np.where(clear, middle, low), np.where(clear, high, middle)
    nearness = np.where(low > distance, 1 - distance / np.maximum(low, NEGLIGIBLE), 0)
    return -(nearness**2 * (3 - 2 * nearness))[:, None] * normals
