"""A closed triangulated surface, and the signed distance to it."""

from __future__ import annotations

import atexit
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import igl
import numpy as np

from cutfem_vp.arrays import Array, digest, norm, unit
from cutfem_vp.geometry.distances import DistanceField, Jet
from cutfem_vp.geometry.filed import read_file
from cutfem_vp.geometry.flats import FLUSH, Flat
from cutfem_vp.geometry.surfaces.closest import Tree, arranged, build_tree, closest
from cutfem_vp.geometry.surfaces.files import MAX_BYTES, read_triangles
from cutfem_vp.geometry.surfaces.repair import area_vectors, edges_of, repair
from cutfem_vp.parallel import is_launched

if is_launched() or os.environ.get("OMP_NUM_THREADS") == "1":
    os.environ.setdefault("IGL_NUM_THREADS", "1")  # or every rank would start a thread a core

CREASES = 11
"""The most gentle bends that are taken as drawn, and not as the facets of a curve."""

_recently_read: dict[bytes, Surface] = {}
_winding_trees: WeakKeyDictionary[Surface, Any] = WeakKeyDictionary()
atexit.register(_winding_trees.clear)  # or nanobind reports them as leaks


@dataclass(frozen=True, eq=False)
class Surface:
    """A closed, oriented triangle mesh, whose normals point out of the solid."""

    vertices: Array
    faces: Array
    notes: tuple[str, ...] = ()

    @staticmethod
    def read(path: Path) -> Surface:
        """A file's surface. All copies and periodic images of a shape share it, and its trees."""
        content, suffix = read_file(path, MAX_BYTES)
        key = hashlib.sha256(content).digest() + suffix.encode()
        if key not in _recently_read:
            vertices, faces, notes = repair(read_triangles(content, suffix))
            if len(_recently_read) >= 16:
                del _recently_read[next(iter(_recently_read))]
            _recently_read[key] = Surface(vertices, faces, tuple(notes))
        return _recently_read[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Surface, (self.vertices, self.faces, self.notes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Surface) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<surface of {len(self.faces)} triangles>"

    @cached_property
    def fingerprint(self) -> str:
        return digest([self.vertices, self.faces])

    @cached_property
    def diagonal(self) -> float:
        return float(np.linalg.norm(np.ptp(self.vertices, axis=0)))

    @cached_property
    def slack(self) -> float:
        """What a file's rounding may have moved a vertex by."""
        return FLUSH * max(self.diagonal, np.abs(self.vertices).max())

    @cached_property
    def normals(self) -> Array:
        return unit(area_vectors(self.vertices, self.faces))

    def sagitta(self, sharp: float) -> float:
        """About how far the facets lie from a curved surface through their corners, at most.

        Edges that bend by over `sharp` radians are the surface's own. So are a few gentler ones,
        since a curve takes many. Over facets of width w that bend by a, the gap is a w / 8 on a
        cylinder and a w / 3 on a sphere.
        """
        neighbours = igl.triangle_triangle_adjacency(self.faces)[0]
        bends = norm(self.normals[:, None] - self.normals[neighbours])
        sides = norm(np.diff(self.vertices[edges_of(self.faces)], axis=1)).reshape(-1, 3)
        areas = norm(area_vectors(self.vertices, self.faces))
        widths = 2 * np.minimum(areas[:, None], areas[neighbours]) / np.maximum(sides, 1e-300)
        gaps = np.sort((bends * widths / 3 * (bends < sharp) * (neighbours >= 0)).ravel())
        return float(gaps[-2 * CREASES - 1 :][0])  # each edge is listed twice

    def _lies_in(self, flat: Flat) -> Array:
        return (self.vertices @ flat.normal >= flat.offset - flat.slack)[self.faces].all(axis=1)

    @cached_property
    def flats(self) -> list[Flat]:
        """The flat ends: faces that the whole surface lies behind."""
        areas = norm(area_vectors(self.vertices, self.faces))
        flats: list[Flat] = []
        for normal in [*np.eye(3), *-np.eye(3), *self.normals[np.argsort(-areas)[:64]]]:
            flat = Flat(normal, float(np.max(self.vertices @ normal)), self.slack)
            is_new = all(normal @ other.normal < 0.999 for other in flats)
            if is_new and areas[self._lies_in(flat)].sum() > 1e-5 * areas.sum():
                flats.append(flat)
        return flats

    @cached_property
    def _unit_vertices(self) -> Array:
        """The vertices scaled to size one, since winding numbers are summed in single precision."""
        return (self.vertices - self.vertices[0]) / self.diagonal

    def _winding(self, points: Array) -> Array:
        if self not in _winding_trees:
            tree = igl.FastWindingNumberBVH()
            tree.init(self._unit_vertices, self.faces)
            _winding_trees[self] = tree
        return _winding_trees[self].winding_number(points)

    def contains(self, points: Array) -> Array:
        """By the winding number, which is right even where the surface passes through itself."""
        return self._winding(np.ascontiguousarray(points - self.vertices[0]) / self.diagonal) > 0.5

    @cached_property
    def _trees(self) -> dict[bytes, Tree]:
        """A search tree for each set of faces that open ends leave."""
        return {}

    @cached_property
    def distance(self) -> DistanceField:
        return self.distance_without(())

    def distance_without(self, ends: Sequence[Flat]) -> DistanceField:
        """The signed distance with these ends open, and the surface drawn out beyond them."""
        kept = norm(area_vectors(self._unit_vertices, self.faces)) > 1e-15
        for flat in ends:
            kept &= ~self._lies_in(flat)
        if not kept.any():
            depth = np.array([[-self.diagonal], [0], [0], [0]])
            return DistanceField(lambda x, gradient: np.tile(depth[: 1 + 3 * gradient], len(x.T)))
        if (key := np.packbits(kept).tobytes()) not in self._trees:
            faces = arranged(self._unit_vertices, self.faces[kept])
            normals = _pseudonormals(self._unit_vertices, faces, self.slack / self.diagonal)
            self._trees[key] = build_tree(self._unit_vertices[faces], normals)
        tree, origin = self._trees[key], self.vertices[0, :, None]

        def jet(x: Array, gradient: bool) -> Jet:
            pressed = []
            for normal, offset, slack in ends:
                beyond = np.maximum(normal @ x - offset + 4 * slack, 0)
                x = x - np.outer(normal, beyond)
                pressed.append((normal, beyond > 0))
            x = np.ascontiguousarray((x - origin) / self.diagonal)
            nearest, in_doubt = closest(*tree, x)
            if in_doubt.any():
                windings = self._winding(np.ascontiguousarray(x.T[in_doubt]))
                nearest[:, in_doubt] *= np.where(windings > 0.5, -1, 1)
            nearest[0] *= self.diagonal
            for normal, is_beyond in reversed(pressed if gradient else []):
                nearest[1:] -= np.outer(normal, normal @ nearest[1:] * is_beyond)
            return nearest[: 1 + 3 * gradient]

        return DistanceField(jet)


def _pseudonormals(vertices: Array, faces: Array, slack: float) -> Array:
    """For each face, the normals of its three corners, its three edges and itself.

    A point is outside if it is in front of its closest feature, when a corner's normal is the mean
    of its faces' by their angles (Baerentzen and Aanaes). That holds where two faces share each
    edge, and neither is a sliver whose plane is lost in rounding. Elsewhere the normal is zero.
    """
    vectors, edges = area_vectors(vertices, faces), edges_of(faces)
    sides = np.diff(vertices[edges], axis=1).reshape(-1, 3, 3)
    twice_areas = 2 * norm(vectors)[:, None]
    is_sound = twice_areas > slack * norm(sides).max(axis=1, keepdims=True)
    of_faces = is_sound * 2 * vectors / twice_areas
    angles = np.arctan2(twice_areas, -np.einsum("ijk,ijk->ij", sides, np.roll(sides, 1, axis=1)))

    def means(labels: Array, weights: Array) -> Array:
        sums = [np.bincount(labels, weights * each.repeat(3))[labels] for each in of_faces.T]
        return np.stack(sums, axis=-1) / np.bincount(labels, weights)[labels, None]

    edge = np.unique(np.sort(edges) @ [len(vertices), 1], return_inverse=True)[1]
    is_sure = ((np.bincount(edge) == 2) & (np.bincount(edge, is_sound.repeat(3)) == 2))[edge]
    of_edges = means(edge, np.ones(len(edge))) * is_sure[:, None]
    of_corners = means(faces.ravel(), angles.ravel()) * ~np.isin(edges[:, :1], edges[~is_sure])
    features = of_corners.reshape(-1, 3, 3), of_edges.reshape(-1, 3, 3), of_faces[:, None]
    return np.concatenate(features, axis=1)
