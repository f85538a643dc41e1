"""A user's mesh with the named groups of its boundary, whole on every rank."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from cutfem_vp.arrays import Array, components, digest, norm, row_numbers
from cutfem_vp.errors import InputError
from cutfem_vp.meshes.reference import Reference

UNTAGGED = "untagged"
"""The name of the group of all the boundary's facets that are in no other."""


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    reference: Reference
    degree: int
    points: Array
    nodes: Array
    """Of each cell."""
    facets: Array
    """For each facet of the boundary: its cell, its place in that, and its group's number."""
    groups: dict[str, int]
    """The user's number of each name, for the groups that have facets on the boundary."""
    inner_groups: tuple[str, ...] = ()
    """The names of those that have facets between two cells."""
    source: Any = field(default=None, repr=False)
    """The path of its file, or else the DOLFINx mesh that has its cells in the same order."""

    @classmethod
    def of(
        cls,
        reference: Reference,
        degree: int,
        points: Array,
        nodes: Array,
        tagged: Array,
        numbers: Array,
        names: Mapping[int, str],
        source: Any,
    ) -> TaggedMesh:
        """From the vertices of the tagged facets, each with its number. Unnamed ones go by that."""
        names = {int(number): names.get(number, str(number)) for number in np.unique(numbers)}
        if len(set(names.values())) < len(names):
            raise InputError("", "has two groups of one name; give each its own")
        sides = nodes[:, reference.facets].reshape(-1, reference.facets.shape[1])
        keys = row_numbers(np.sort(np.vstack([sides, tagged]), axis=1))
        of_sides, of_tagged = np.split(keys, [len(sides)])
        sharing = np.bincount(of_sides, minlength=keys.max() + 1)
        if sharing.max() > 2:
            raise InputError("", "has cells that overlap; mesh each part of the fluid once")
        spare = max(names, default=0) + 1
        labels, is_outer = np.full(len(sharing), spare), sharing[of_tagged] == 1
        labels[of_tagged] = numbers
        if len(twice := np.flatnonzero(is_outer & (labels[of_tagged] != numbers))):
            both = f"'{names[numbers[twice[0]]]}' and '{names[labels[of_tagged[twice[0]]]]}'"
            raise InputError("", f"has facets that are in both {both}; leave each in one group")
        outer = np.flatnonzero(sharing[of_sides] == 1)
        facets = np.column_stack([*divmod(outer, len(reference.facets)), labels[of_sides[outer]]])
        groups = {names.get(n, UNTAGGED): n for n in np.unique(facets[:, 2]).tolist()}
        inner = tuple(names[number] for number in np.unique(numbers[~is_outer]))
        return cls(reference, degree, points, nodes, facets, groups, inner, source).checked()

    def checked(self) -> TaggedMesh:
        reference, places = self.reference, self.points[self.nodes]
        middle = reference.corners.mean(axis=0)
        probes = middle + 0.9 * (reference.element(2).points - middle)
        sizes = np.array(
            [np.linalg.det(jet[1:] @ places) for jet in reference.jets(self.degree, probes)]
        )
        if not np.isfinite(sizes).all():
            raise InputError("", "has coordinates that are not finite; mesh it again")
        if len(bad := np.flatnonzero(np.any(np.sign(sizes) * np.sign(sizes[0]) <= 0, axis=0))):
            place = ", ".join(f"{x:.4g}" for x in places[bad[0]].mean(axis=0))
            cure = "refine it there, or optimize its curved cells"
            raise InputError("", f"has {len(bad)} flat or tangled cells, one at ({place}); {cure}")
        return self

    @property
    def dimension(self) -> int:
        return self.reference.dimension

    @cached_property
    def fingerprint(self) -> str:
        return digest([self.points, self.nodes, self.facets, self.groups])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TaggedMesh) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": self.source if isinstance(self.source, str) else None}

    def __repr__(self) -> str:
        return f"<mesh of {len(self.nodes):,} cells with the groups {', '.join(self.groups)}>"

    def __fspath__(self) -> str:
        if not isinstance(self.source, str):
            raise InputError("domain.mesh", "is DOLFINx's, which a case file cannot hold")
        return self.source

    def __str__(self) -> str:
        return self.source if isinstance(self.source, str) else repr(self)

    def packed(self, keep: Callable[[Array], str]) -> dict[str, Any]:
        """As plain data. `keep` stores an array, and gives it a name."""
        arrays = {key: keep(getattr(self, key)) for key in ("points", "nodes", "facets")}
        names = {"groups": list(self.groups.items()), "inner_groups": self.inner_groups}
        path = self.source if isinstance(self.source, str) else None
        return {"@mesh": self.reference.name, "degree": self.degree, "path": path} | arrays | names

    @classmethod
    def unpacked(cls, entry: Mapping[str, Any], arrays: Mapping[str, Array]) -> TaggedMesh:
        points, nodes, facets = (
            np.asarray(arrays[entry[k]]) for k in ("points", "nodes", "facets")
        )
        if nodes.max() >= len(points) or facets[:, 0].max() >= len(nodes):
            raise ValueError("a cell has no node")
        names = dict(entry["groups"]), tuple(entry["inner_groups"])
        return cls(
            Reference(entry["@mesh"]), entry["degree"], points, nodes, facets, *names, entry["path"]
        )

    def halved(self) -> tuple[Array, Array]:
        """The points and nodes of the same shape, in cells of half the size."""
        reference = self.reference
        local = reference.shapes(1, reference.element(self.degree).points) @ reference.halves()
        places = reference.shapes(self.degree, np.concatenate(local)) @ self.points[self.nodes]
        return welded(places.reshape(-1, *local.shape[1:]))


def welded(places: Array) -> tuple[Array, Array]:
    """The distinct points among `places[cell, node]`, and the numbers of those in each cell."""
    points = places.reshape(-1, places.shape[-1])
    slack = 1e-6 * norm(places[:, 1] - places[:, 0]).min() + 1e-14 * np.abs(points).max()
    pairs = scipy.spatial.KDTree(points).query_pairs(slack, output_type="ndarray")
    labels = components(pairs, len(points))
    _, first, numbers = np.unique(labels, return_index=True, return_inverse=True)
    return points[first], numbers.reshape(places.shape[:2])
