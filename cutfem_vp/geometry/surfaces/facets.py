"""A triangulated surface as a solid for gmsh, with one plane face for each flat patch."""

from typing import Any

import igl
import numpy as np

from cutfem_vp.arrays import Array, components, norm, unit
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.shape import Entities
from cutfem_vp.geometry.surfaces.repair import area_vectors, edges_of, loops, rim, welded
from cutfem_vp.geometry.surfaces.surface import Surface

FEW_FACETS = 1000
MAX_FACETS = 20_000


def thinned(surface: Surface, tolerance: float) -> Surface:
    """The surface decimated, for as long as no vertex of either is further than `tolerance` off."""
    best = surface
    origin, span = surface.vertices[0], surface.diagonal
    while (target := int(0.7 * len(best.faces))) >= FEW_FACETS:
        vertices, faces, _, _ = igl.qslim(
            np.asfortranarray((best.vertices - origin) / span),
            np.asfortranarray(best.faces, dtype=np.int32),
            target,
        )
        if not 0 < len(faces) <= target + 2 or len(rim(faces)):
            break
        trial = Surface(np.ascontiguousarray(origin + span * vertices), np.ascontiguousarray(faces))
        misses = [trial.distance(surface.vertices), surface.distance(trial.vertices)]
        if not np.abs(np.concatenate(misses)).max() <= tolerance:
            break
        best = trial
    return best


def faceted_solid(occ: Any, surface: Surface, factor: float) -> Entities:
    """The solid within the surface, with its coordinates multiplied by `factor`."""
    # Each facet takes an element or more, so fine facets would cost far more than they give.
    surface = thinned(surface, 1e-3 * np.ptp(surface.vertices, axis=0).min())
    faces, original = igl.split_nonmanifold(_without_specks(surface))
    vertices = factor * surface.vertices[original]
    vertices, patch = _flat_patches(vertices, faces, factor * surface.slack)
    if patch.max() >= MAX_FACETS:
        problem = f"needs {patch.max() + 1:,} facets, over the {MAX_FACETS:,} that gmsh is given"
        raise InputError("bodies", f"a surface {problem}; simplify it, or use the steady solver")

    points: dict[int, int] = {}
    lines: dict[tuple[int, int], int] = {}

    def line(start: int, end: int) -> int:
        for vertex in start, end:
            if vertex not in points:
                points[vertex] = occ.addPoint(*vertices[vertex])
        if (start, end) not in lines:
            lines[start, end] = lines[end, start] = occ.addLine(points[start], points[end])
        return lines[start, end]

    def facet(triangles: Array) -> int:
        rings = list(loops(rim(triangles))) if len(triangles) > 1 else triangles.tolist()
        rings.sort(key=lambda ring: -np.ptp(vertices[ring], axis=0).sum())  # the outer one first
        wires = [
            occ.addCurveLoop([line(*ends) for ends in zip(ring, ring[1:] + ring[:1], strict=True)])
            for ring in (rings[0], *(hole[::-1] for hole in rings[1:]))
        ]
        return occ.addPlaneSurface(wires)

    shell = components(faces, len(vertices))[faces[:, 0]]
    volumes = np.einsum("ij,ij->i", area_vectors(vertices, faces), vertices[faces[:, 0]]) / 3
    solids: Entities = []
    sizes = np.bincount(shell, volumes)
    for label in np.argsort(-np.abs(sizes))[: np.sum(np.abs(sizes) > 1e-12 * sizes.max())]:
        members = np.flatnonzero(shell == label)
        members = members[np.argsort(patch[members], kind="stable")]
        patches = np.split(faces[members], np.flatnonzero(np.diff(patch[members])) + 1)
        tags = [facet(each if sizes[label] > 0 else each[:, ::-1]) for each in patches]
        solid = [(3, occ.addVolume([occ.addSurfaceLoop(tags)]))]
        solids = solids + solid if sizes[label] > 0 else occ.cut(solids, solid)[0]
    return solids


def _without_specks(surface: Surface) -> Array:
    """The faces, with the edges collapsed that are too short for OpenCASCADE to tell apart."""
    edges = edges_of(surface.faces)
    lengths = norm(surface.vertices[edges[:, 0]] - surface.vertices[edges[:, 1]])
    return welded(surface.faces, edges[lengths < 1e-5 * surface.diagonal])


def _flat_patches(vertices: Array, faces: Array, slack: float) -> tuple[Array, Array]:
    """The vertices, and a label for each triangle that its neighbours in one plane share."""
    neighbours = igl.triangle_triangle_adjacency(faces)[0]
    vectors = area_vectors(vertices, faces)
    normals = unit(vectors)
    lengths = norm(np.diff(vertices[edges_of(faces)], axis=1)).reshape(-1, 3)
    # A sliver has no plane of its own, and joins the neighbour along its longest edge.
    is_sliver = 2 * norm(vectors) < slack * lengths.max(axis=1)
    along_longest = is_sliver[:, None] & (lengths == lengths.max(axis=1, keepdims=True))
    level = np.einsum("ij,ikj->ik", normals, normals[neighbours]) > 1 - 1e-9
    level &= ~is_sliver[:, None] & ~is_sliver[neighbours]

    def labels(joined: Array) -> Array:
        return components(np.column_stack([joined.nonzero()[0], neighbours[joined]]), len(faces))

    # Rounded coordinates are less flat than OpenCASCADE demands, so press each patch flat.
    # Small turns can also add up to a curve, which then stays in triangles.
    patch = labels(level | along_longest)
    patches, corners = np.unique(np.column_stack([patch.repeat(3), faces.ravel()]), axis=0).T
    pressed, sizes = vertices.copy(), np.bincount(patches)[:, None]
    shares = np.maximum(np.bincount(corners, sizes[patches, 0] > 3, len(vertices)), 1)[:, None]
    for _ in range(60):
        planes = unit(_sums(patch, area_vectors(pressed, faces)))[patches]
        arms = pressed[corners] - (_sums(patches, pressed[corners]) / sizes)[patches]
        heights = np.einsum("ij,ij->i", arms, planes)
        is_curved = (
            np.bincount(patches, np.abs(heights) > 1e-9 * np.ptp(vertices, axis=0).max()) > 0
        )
        if not is_curved.any():
            break
        pressed -= _sums(corners, heights[:, None] * planes) / shares
        pressed = np.clip(pressed, vertices - 3 * slack, vertices + 3 * slack)
    return pressed, labels((level & ~is_curved[patch, None]) | along_longest)


def _sums(labels: Array, vectors: Array) -> Array:
    return np.stack([np.bincount(labels, component) for component in vectors.T], axis=-1)
