"""From triangles as CAD programs export them to one closed surface with outward normals."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import igl
import numpy as np
import scipy

from cutfem_vp.arrays import Array, components, norm
from cutfem_vp.errors import InputError

CRACK = 1e-4
"""Loose vertices nearer than this, relative to the diagonal, are one."""
SMALL_HOLE = 0.02
"""Of the surface's area. Larger holes are closed only if flat, like the ends of a pipe."""


def repair(corners: Array, may_overlap: bool = True) -> tuple[Array, Array, list[str]]:
    """Vertices, faces, and a note for each change that the user may not expect."""
    vertices, faces = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    diagonal = float(np.linalg.norm(np.ptp(vertices, axis=0)))
    faces = _sew_cracks(vertices, _proper(faces.reshape(-1, 3)), CRACK * diagonal)
    faces = _split_at_junctions(vertices, faces, CRACK * diagonal)
    notes: list[str] = []
    if len(rim(faces)):
        faces = _orient_alike(vertices, _distinct(faces))
        vertices, faces, notes = _close_holes(vertices, faces)
    faces, shell_count = _orient_outward(vertices, faces)
    if may_overlap and _overlaps_itself(vertices, faces, shell_count):
        vertices, faces = _outer_surface(vertices, faces)
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[used], faces.reshape(-1, 3), notes


def area_vectors(vertices: Array, faces: Array) -> Array:
    a, b, c = np.moveaxis(vertices[faces], 1, 0)
    return np.cross(b - a, c - a) / 2


def edges_of(faces: Array) -> Array:
    return np.stack([faces, np.roll(faces, -1, axis=1)], axis=-1).reshape(-1, 2)


def rim(faces: Array) -> Array:
    """The directed edges that no face runs back along. A closed, oriented surface has none."""
    edges, base = edges_of(faces), faces.max(initial=0) + 1
    keys, which = np.unique(edges.min(axis=1) * base + edges.max(axis=1), return_inverse=True)
    surplus = np.bincount(which, np.sign(edges[:, 1] - edges[:, 0])).astype(int)
    ends = np.stack(np.divmod(keys, base), axis=-1)
    return np.repeat(np.where(surplus[:, None] > 0, ends, ends[:, ::-1]), np.abs(surplus), axis=0)


def loops(edges: Array) -> Iterator[list[int]]:
    """Directed edges as closed paths, none of which visits a vertex twice."""
    onward = defaultdict(list)
    for start, end in edges.tolist():
        onward[start].append(end)
    for start in list(onward):
        path, places = [start], {start: 0}
        while onward[path[-1]]:
            vertex = onward[path[-1]].pop()
            if vertex in places:
                yield path[places[vertex] :]
                while path[-1] != vertex:
                    del places[path.pop()]
            else:
                places[vertex] = len(path)
                path.append(vertex)


def welded(faces: Array, pairs: Array) -> Array:
    """The faces that are left once each pair of vertices is made one."""
    labels = components(pairs, faces.max() + 1)
    return _proper(np.unique(labels, return_index=True)[1][labels][faces])


def _proper(faces: Array) -> Array:
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    if len(faces) < 4:
        raise InputError("", "encloses no volume; export the closed surface of a solid")
    return faces


def _distinct(faces: Array) -> Array:
    """The faces without repeats. A face and its reverse are no repeats: two solids abut there."""
    least_first = (faces.argmin(axis=1)[:, None] + np.arange(3)) % 3
    return np.unique(np.take_along_axis(faces, least_first, axis=1), axis=0)


def _sew_cracks(vertices: Array, faces: Array, width: float) -> Array:
    edges = rim(faces)
    if not len(edges):
        return faces
    loose = np.unique(edges)
    width = min(width, np.median(norm(vertices[edges[:, 0]] - vertices[edges[:, 1]])) / 10)
    pairs = scipy.spatial.KDTree(vertices[loose]).query_pairs(width, output_type="ndarray")
    return welded(faces, loose[pairs])


def _split_at_junctions(vertices: Array, faces: Array, width: float) -> Array:
    """Where a loose vertex lies along a loose edge, make it a corner of that edge's face too."""
    for _ in range(3):  # one edge of a face at a time
        if not len(loose_edges := rim(faces)):
            break
        loose = np.unique(loose_edges)
        tree, splits = scipy.spatial.KDTree(vertices[loose]), {}
        as_key = np.array([len(vertices), 1])
        for index in np.flatnonzero(np.isin(edges_of(faces) @ as_key, loose_edges @ as_key)):
            start, end, apex = np.roll(faces[index // 3], -(index % 3))
            edge = vertices[end] - vertices[start]
            near = loose[tree.query_ball_point(vertices[start] + edge / 2, norm(edge) / 2)]
            along = (vertices[near] - vertices[start]) @ edge / (edge @ edge)
            off = norm(vertices[near] - vertices[start] - np.outer(along, edge))
            lies_on = (off < min(width, norm(edge) / 100)) & ~np.isin(near, [start, end, apex])
            chain = [start, *near[lies_on][np.argsort(along[lies_on])], end]
            if len(chain) > 2:
                splits[index // 3] = [(*ends, apex) for ends in pairwise(chain)]
        faces = np.concatenate([np.delete(faces, list(splits), axis=0), *splits.values()])
    return faces


def _shells(vertices: Array, faces: Array) -> Array:
    """A label for each face, shared within one closed shell.

    Solids that touch are told apart by the order of the file: random numbers that cancel along
    each edge add up to zero whenever the faces so far are closed.
    """
    connected = components(faces, len(vertices))[faces[:, 0]]
    order = np.argsort(connected, kind="stable")
    r, s = np.random.default_rng(0).integers(1 << 63, size=(2, len(vertices)), dtype=np.uint64)
    starts, ends = faces[order], np.roll(faces[order], -1, axis=1)
    closes = np.cumsum((r[starts] * s[ends] - r[ends] * s[starts]).sum(axis=1)) == 0
    return (np.cumsum(closes) - closes)[np.argsort(order)]


def _flipped(faces: Array, which: Array) -> Array:
    return np.where(which[:, None], faces[:, ::-1], faces)


def _orient_alike(vertices: Array, faces: Array) -> Array:
    """The faces with neighbours made to agree, on the side that most of their area faced."""
    oriented, patches = igl.bfs_orient(faces)
    votes = np.einsum("ij,ij->i", area_vectors(vertices, faces), area_vectors(vertices, oriented))
    majority = np.bincount(patches, np.sign(votes) * np.sqrt(np.abs(votes)))
    return _flipped(oriented, majority[patches] < 0)


def _close_holes(vertices: Array, faces: Array) -> tuple[Array, Array, list[str]]:
    from igl.predicates import ear_clipping

    total = norm(area_vectors(vertices, faces)).sum()
    lids, areas = [faces], []
    hubs: list[Array] = []
    for loop in loops(rim(faces)[:, ::-1]):
        ring = np.array(loop)
        hub = vertices[ring].mean(axis=0)
        arms = vertices[ring] - hub
        _, spreads, axes = np.linalg.svd(arms, full_matrices=False)
        areas.append(norm(np.cross(arms, np.roll(arms, -1, axis=0))).sum() / 2)
        if areas[-1] > SMALL_HOLE * total and spreads[2] > 1e-3 * spreads[1]:
            place = ", ".join(f"{x:.4g}" for x in hub)
            raise InputError("", f"has a large hole around ({place}); close it in your CAD program")
        is_simple, ears = ear_clipping(np.ascontiguousarray(arms @ axes[:2].T))
        lid, onward = ring[ears], np.roll(ring, -1)
        if not is_simple or set(map(tuple, rim(lid))) != set(zip(ring, onward, strict=True)):
            lid = np.column_stack([ring, onward, np.full_like(ring, len(vertices) + len(hubs))])
            hubs.append(hub)
        lids.append(lid)
    share = sum(areas) / total
    notes = [f"closed {len(areas)} hole(s), {share:.2%} of its area"] if share > 1e-6 else []
    return np.vstack([vertices, *hubs]), np.concatenate(lids), notes


def _orient_outward(vertices: Array, faces: Array) -> tuple[Array, int]:
    """The faces, and how many shells they form.

    A shell within another bounds a cavity if the two were drawn with opposite orientations.
    """
    shell = _shells(vertices, faces)
    members = np.split(np.argsort(shell, kind="stable"), np.cumsum(np.bincount(shell))[:-1])
    points = [vertices[faces[each]].reshape(-1, 3) for each in members]
    boxes = np.array([[each.min(axis=0), each.max(axis=0)] for each in points])
    vectors = area_vectors(vertices, faces)
    arms = vertices[faces[:, 0]] - boxes.mean(axis=1)[shell]
    volumes = np.bincount(shell, np.einsum("ij,ij->i", vectors, arms)) / 3
    areas = np.bincount(shell, norm(vectors))
    is_sheet = np.abs(volumes) <= 1e-7 * areas**1.5
    if areas[is_sheet].sum() > 1e-3 * areas.sum() or is_sheet.all():
        raise InputError("", "has sheets that enclose no volume; give every part a thickness")

    is_solid = np.ones(len(members), dtype=bool)
    by_size = np.argsort(-np.abs(volumes))
    for rank, inner in enumerate(by_size):
        larger = by_size[:rank][::-1]
        larger = larger[np.abs(volumes[larger]) > 1.001 * abs(volumes[inner])]
        # Shrunk a little, since a bore may end flush with its tube.
        probes = points[inner][:: len(points[inner]) // 50 + 1]
        probes = probes + 1e-4 * (boxes[inner].mean(axis=0) - probes)
        around = (boxes[larger, 0] < probes.min(axis=0)) & (boxes[larger, 1] > probes.max(axis=0))
        for outer in larger[around.all(axis=1)]:
            if np.all(np.abs(igl.winding_number(vertices, faces[members[outer]], probes)) > 0.5):
                is_solid[inner] = not is_solid[outer] or volumes[inner] * volumes[outer] > 0
                break
    outward = _flipped(faces, ((volumes > 0) != is_solid)[shell])
    return outward[~is_sheet[shell]], int(np.sum(~is_sheet))


def _overlaps_itself(vertices: Array, faces: Array, shell_count: int) -> bool:
    """Whether any face has solid in front of it or none behind, or two shells meet."""
    vectors = area_vectors(vertices, faces)
    sizes = np.sqrt(norm(vectors))
    wide = sizes > 1e-4 * np.ptp(vertices, axis=0).max()
    steps = 1e-2 * vectors[wide] / sizes[wide, None]
    centers = vertices[faces[wide]].mean(axis=1)
    origin, span = vertices.min(axis=0), np.ptp(vertices, axis=0).max()
    probes = (np.concatenate([centers + steps, centers - steps]) - origin) / span
    front, back = igl.fast_winding_number((vertices - origin) / span, faces, probes).reshape(2, -1)
    if np.any(np.abs(front) > 0.5) or np.any(np.abs(back - 1) > 0.5):
        return True
    from igl.predicates import find_self_intersections

    return shell_count > 1 and bool(find_self_intersections(vertices, faces, True)[0])


def _outer_surface(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """The surface of the union, in exact arithmetic: faces buried in it would be false walls."""
    from igl.copyleft.cgal import mesh_boolean

    vertices, faces, _ = mesh_boolean(vertices, faces, vertices[:0], faces[:0], "union")
    if not len(faces):
        raise InputError("", "has solids that cannot be united; unite them in your CAD program")
    vertices, merged = np.unique(vertices, axis=0, return_inverse=True)
    return vertices, _proper(merged.ravel()[faces])
