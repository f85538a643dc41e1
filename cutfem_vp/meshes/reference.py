"""The reference cells of Basix: intervals, triangles, tetrahedra, quadrilaterals and hexahedra."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import permutations
from typing import Any

import basix
import basix.ufl
import numpy as np

from cutfem_vp.arrays import Array

NAMES = "triangle", "quadrilateral", "tetrahedron", "hexahedron"
"""Of the cells that a flow can be solved on."""
ONE_KIND = "use triangles, quadrilaterals, tetrahedra or hexahedra, and only one of those"


@dataclass(frozen=True)
class Reference:
    """Coordinates in it are *local*. A cell's nodes are evenly spaced, in Basix's order."""

    name: str

    @staticmethod
    def simplex(dimension: int) -> Reference:
        return Reference(("interval", "triangle", "tetrahedron")[dimension - 1])

    @property
    def type(self) -> basix.CellType:
        return basix.CellType[self.name]

    @property
    def corners(self) -> Array:
        return basix.geometry(self.type)

    @property
    def dimension(self) -> int:
        return self.corners.shape[1]

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dimension + 1

    @property
    def facet(self) -> Reference:
        is_box = self.name == "hexahedron"
        return Reference("quadrilateral") if is_box else Reference.simplex(self.dimension - 1)

    @property
    def facets(self) -> Array:
        """The vertices of each."""
        return np.array(basix.topology(self.type)[-2])

    @property
    def normals(self) -> Array:
        """Of the facets, outward, and as long as each is large beside the reference facet."""
        normals = basix.cell.facet_outward_normals(self.type)
        return normals / np.abs(normals).max(axis=1, keepdims=True)

    @property
    def parents(self) -> Array:
        """For each quadratic node, the vertices whose mean it is, repeated to fill a row."""
        width = 2 if self.is_simplex else len(self.corners)
        hats = self.shapes(1, self.element(2).points)
        return np.array([np.resize(np.flatnonzero(row > 0.1), width) for row in hats])

    def element(self, degree: int) -> Any:
        return _lagrange(self.name, degree)

    def ufl_element(
        self, degree: int, shape: tuple[int, ...], is_broken: bool = False, dtype: Any = float
    ) -> Any:
        variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
        return basix.ufl.element(
            "Lagrange",
            self.type,
            degree,
            variant,
            shape=shape,
            discontinuous=is_broken,
            dtype=np.dtype(dtype).type,
        )

    def shapes(self, degree: int, local: Array) -> Array:
        """[point, node] of the shape functions."""
        return self.element(degree).tabulate(0, np.ascontiguousarray(local))[0, :, :, 0]

    def jets(self, degree: int, local: Array) -> Array:
        """[point, value or derivative, node] of the shape functions."""
        table = self.element(degree).tabulate(1, np.ascontiguousarray(local))
        return table[..., 0].transpose(1, 0, 2)

    def on_facets(self, points: Array) -> Array:
        """[facet, point, axis]: points of the reference facet, on each facet of the cell."""
        return self.facet.shapes(1, points) @ self.corners[self.facets]

    def simplices(self, parts: int) -> Array:
        """[simplex, vertex, axis] that fill the cell, `parts` to an edge, turning as it does.

        Each box of a lattice is cut along its paths from the lowest corner to the highest (Kuhn).
        """
        dimension = self.dimension
        steps = np.eye(dimension)[list(permutations(range(dimension)))]
        paths = np.insert(steps.cumsum(axis=1), 0, 0, axis=1)
        starts = np.array(list(np.ndindex(*[parts] * dimension)))
        pieces = (starts[:, None, None] + paths).reshape(-1, dimension + 1, dimension) / parts
        if self.is_simplex:  # sheared, it is the part where the coordinates descend
            pieces = -np.diff(pieces, append=0)
            pieces = pieces[np.all(pieces >= 0, axis=(1, 2))]
        is_flipped = np.linalg.det(np.diff(pieces, axis=1)) < 0
        pieces[is_flipped, :2] = pieces[is_flipped, 1::-1]
        return pieces

    def halves(self) -> Array:
        """[child, vertex, axis] of the cells of its own kind that halve each edge."""
        return self.simplices(2) if self.is_simplex else (self.corners[:, None] + self.corners) / 2

    def depth(self, local: Array) -> Array:
        """How far inside points lie: the least barycentric coordinate, or its like in a box."""
        far = local.sum(axis=1) if self.is_simplex else local.max(axis=1)
        return np.minimum(local.min(axis=1), 1 - far)


@cache
def _lagrange(name: str, degree: int) -> Any:
    kind, variant = basix.CellType[name], basix.LagrangeVariant.equispaced
    return basix.create_element(
        basix.ElementFamily.P, kind, degree, variant, discontinuous=not degree
    )
