"""A closed triangulated surface, and the signed distance to it."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import igl
import numpy as np

from cutfem_vp.arrays import Array, digest, norm
from cutfem_vp.geometry.flats import FLUSH, Distance, Flat
from cutfem_vp.geometry.surfaces.files import MAX_BYTES, read_triangles
from cutfem_vp.geometry.surfaces.repair import area_vectors, repair
from cutfem_vp.parallel import is_launched
from cutfem_vp.text import read_bytes

if is_launched() or os.environ.get("OMP_NUM_THREADS") == "1":
    os.environ.setdefault("IGL_NUM_THREADS", "1")  # or every rank would start a thread a core

_recently_read: dict[bytes, Surface] = {}


@dataclass(frozen=True, eq=False)
class Surface:
    """Its normals point out of the solid."""

    vertices: Array
    faces: Array
    notes: tuple[str, ...] = ()

    @staticmethod
    def read(path: Path) -> Surface:
        """Every copy and periodic image of a shape gets the same object, with its search trees."""
        content = read_bytes(path, MAX_BYTES)
        key = hashlib.sha256(content).digest() + path.suffix.encode()
        if key not in _recently_read:
            vertices, faces, notes = repair(read_triangles(content, path.suffix))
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
        vectors = area_vectors(self.vertices, self.faces)
        return vectors / np.maximum(norm(vectors), 1e-300)[:, None]

    def _lies_in(self, flat: Flat) -> Array:
        return (self.vertices @ flat.normal >= flat.offset - flat.slack)[self.faces].all(axis=1)

    @cached_property
    def flats(self) -> list[Flat]:
        """The flat ends: faces that the whole surface lies behind."""
        vectors = area_vectors(self.vertices, self.faces)
        areas = norm(vectors)
        flats: list[Flat] = []
        for normal in [*np.eye(3), *-np.eye(3), *self.normals[np.argsort(-areas)[:64]]]:
            flat = Flat(normal, float(np.max(self.vertices @ normal)), self.slack)
            is_new = all(normal @ other.normal < 0.999 for other in flats)
            if is_new and areas[self._lies_in(flat)].sum() > 1e-5 * areas.sum():
                flats.append(flat)
        return flats

    @cached_property
    def _unit_vertices(self) -> Array:
        """Winding numbers are summed in single precision, so sizes must be near one."""
        return (self.vertices - self.vertices[0]) / self.diagonal

    @cached_property
    def _winding(self) -> Any:
        tree = igl.FastWindingNumberBVH()
        tree.init(self._unit_vertices, self.faces)
        return tree

    @cached_property
    def distance(self) -> Distance:
        return self.distance_without(())

    def distance_without(self, ends: Sequence[Flat]) -> Distance:
        """The signed distance with these ends open, and the surface drawn out beyond them."""
        vertices = self._unit_vertices
        kept = norm(area_vectors(vertices, self.faces)) > 1e-15
        for flat in ends:
            kept &= ~self._lies_in(flat)
        faces, normals = self.faces[kept], self.normals[kept]
        if not kept.any():
            return lambda points: np.full(points.shape[:-1], -self.diagonal)
        tree = igl.AABB()
        tree.init(vertices, faces)
        lowest, highest = vertices.min(axis=0), vertices.max(axis=0)

        def distance(points: Array) -> Array:
            rows = points.reshape(-1, 3)
            if not len(rows):
                return np.zeros(points.shape[:-1])
            for normal, offset, slack in ends:
                rows = rows - np.outer(np.maximum(rows @ normal - offset + 4 * slack, 0), normal)
            rows = np.ascontiguousarray((rows - self.vertices[0]) / self.diagonal)
            squares, nearest, feet = tree.squared_distance(vertices, faces, rows)
            # Over a face its normal gives the side, to round-off. Beside an edge it may not.
            heights = np.einsum("ij,ij->i", rows - feet, normals[nearest])
            is_clear = np.any((rows < lowest) | (rows > highest), axis=1)
            heights[is_clear] = 1
            beside = np.flatnonzero(~is_clear & (heights**2 < (1 - 1e-6) * squares))
            if len(beside):
                heights[beside] = 0.5 - self._winding.winding_number(rows[beside])
            return self.diagonal * np.copysign(np.sqrt(squares), heights).reshape(points.shape[:-1])

        return distance
