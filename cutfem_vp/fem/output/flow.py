"""The solution as a `Flow`: values at any points of the box, in the case's units."""

from functools import cached_property

import numpy as np
from dolfinx import geometry

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.cells import lagrange
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE
from cutfem_vp.fem.output.lattice import lattice_lines
from cutfem_vp.results.flow import Sample

_CHUNK = 20_000
_REACH = 0.5
"""How far outside a cell, in its own coordinates, its polynomials are still used."""


class Locator:
    """Finds the cells of points. Those between the mesh and the true wall get the nearest cell."""

    def __init__(self, space: TaylorHood) -> None:
        self.space, self.dimension = space, space.dimension
        self._element = lagrange(space.dimension, 2)
        self.lines = lattice_lines(space)

    @cached_property
    def places(self) -> Array:
        return self.space.nodes[self.space.cell_nodes]

    @cached_property
    def _search(self) -> tuple[geometry.BoundingBoxTree, Array]:
        edges = self.places[:, 1 : self.dimension + 1] - self.places[:, :1]
        padding = 0.2 * np.quantile(norm(edges), 0.1) if len(edges) else 0.0
        tree = geometry.bb_tree(self.space.mesh, self.dimension, padding=padding)
        return tree, np.linalg.inv(edges)

    def shapes(self, local: Array) -> Array:
        """The quadratic shape functions and their derivatives, [point, derivative, node]."""
        return self._element.tabulate(1, np.ascontiguousarray(local))[..., 0].transpose(1, 0, 2)

    def locate(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Which points were found, their cells, their coordinates there, and how deep they lie."""
        tree, inverses = self._search
        candidates = geometry.compute_collisions_points(tree, in_space(points))
        found, cells = (
            np.repeat(np.arange(len(points)), np.diff(candidates.offsets)),
            candidates.array,
        )
        local = np.einsum("pi,pij->pj", points[found] - self.places[cells, 0], inverses[cells])
        near = _depth(local) > -_REACH
        found, cells, local = found[near], cells[near], local[near]

        bent = np.flatnonzero(self._is_curved[cells])
        for _ in range(6 if len(bent) else 0):
            values = self.shapes(local[bent]) @ self.places[cells[bent]]
            miss = points[found[bent]] - values[:, 0]
            change = np.linalg.solve(values[:, 1:].transpose(0, 2, 1), miss[..., None])[..., 0]
            local[bent] = np.clip(local[bent] + change, -2 * _REACH, 1 + 2 * _REACH)
        depth = _depth(local)
        if len(bent):
            depth[bent[norm(change) > 1e-3]] = -np.inf
        order = np.lexsort((-depth, found))
        best = order[np.unique(found[order], return_index=True)[1]]
        best = best[depth[best] > -_REACH]
        return found[best], cells[best], local[best], depth[best]

    @cached_property
    def _is_curved(self) -> Array:
        straight = lagrange(self.dimension, 1).tabulate(0, self._element.points)[0, :, :, 0]
        offsets = self.places - straight @ self.places[:, : self.dimension + 1]
        return np.abs(offsets).max(axis=(1, 2), initial=0.0) > 1e-12


def _depth(local: Array) -> Array:
    """The least barycentric coordinate."""
    return np.minimum(local.min(axis=1), 1 - local.sum(axis=1))


class MeshFlow:
    """A copy of the present flow, on the part of the box that was meshed."""

    def __init__(self, equations: Equations, locator: Locator) -> None:
        self.space, self.frame, self._locator = equations.space, equations.frame, locator
        scales = self.frame.case.scales
        self.velocity = equations.velocity.x.array.reshape(-1, self.frame.dimension) * scales.speed
        hydrostatic = equations.hydrostatic_pressure(self.space.nodes)
        pressure = self.space.at_nodes(equations.pressure.x.array) + hydrostatic
        self.pressure = pressure * scales.stress
        """The pressure at the quadratic nodes."""
        self.lines = locator.lines

    def sample(self, points: Array) -> Sample:
        frame = self.frame
        points = np.asarray(points, dtype=float)
        arms = (points - frame.origin) / frame.length
        bases = np.broadcast_to(frame.basis, (len(points), *frame.basis.shape)).copy()
        if frame.is_axisymmetric:
            radial = arms * (1 - frame.basis[1])
            off_axis = norm(radial) > 1e-12
            bases[off_axis, 0] = radial[off_axis] / norm(radial[off_axis])[:, None]
        places = np.einsum("pij,pj->pi", bases, arms)
        wet = frame.case.distance(points) > -NEGLIGIBLE * frame.length
        wet &= np.all(np.abs(places - frame.corners.mean(0)) < frame.widths / 2 + NEGLIGIBLE, 1)

        # Rows are the value and the derivatives; columns, the velocity and the pressure.
        values = np.full((len(points), frame.dimension + 1, frame.dimension + 1), np.nan)
        values[wet] = self._ask_all_ranks(places[wet])
        velocity, slopes = values[:, 0, :-1], values[:, 1:, :-1].transpose(0, 2, 1)
        gradient = bases.transpose(0, 2, 1) @ slopes @ bases
        if frame.is_axisymmetric:
            around, radius = np.cross(bases[:, 1], bases[:, 0]), places[:, 0]
            hoop = np.where(
                radius > 1e-8, velocity[:, 0] / np.maximum(radius, 1e-8), slopes[:, 0, 0]
            )
            gradient += hoop[:, None, None] * around[:, :, None] * around[:, None, :]
        return Sample(
            np.einsum("pi,pij->pj", velocity, bases), gradient / frame.length, values[:, 0, -1]
        )

    def _ask_all_ranks(self, points: Array) -> Array:
        comm, count = self.space.comm, self.frame.dimension + 1
        asked = [
            np.flatnonzero(np.all((points > a) & (points < b), axis=1)) for a, b in self._boxes
        ]
        questions = comm.alltoall([points[chosen] for chosen in asked])
        answers = comm.alltoall([self._evaluate(question) for question in questions])
        values, best = np.full((len(points), count, count), np.nan), np.full(len(points), -np.inf)
        for chosen, (theirs, depth) in zip(asked, answers, strict=True):
            better = depth > best[chosen]
            values[chosen[better]], best[chosen[better]] = theirs[better], depth[better]
        return values

    @cached_property
    def _boxes(self) -> list[tuple[Array, Array]]:
        nodes = self.space.nodes
        low, high = nodes.min(axis=0, initial=np.inf), nodes.max(axis=0, initial=-np.inf)
        return self.space.comm.allgather((low - 0.05, high + 0.05))

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        locator, count = self._locator, self.frame.dimension + 1
        values, depths = np.zeros((len(points), count, count)), np.full(len(points), -np.inf)
        nodal = np.column_stack([self.velocity, self.pressure])
        for first in range(0, len(points), _CHUNK):
            found, cells, local, depth = locator.locate(points[first : first + _CHUNK])
            if not len(found):
                continue
            shapes = locator.shapes(local)
            own = shapes @ nodal[self.space.cell_nodes[cells]]
            own[:, 1:] = np.linalg.solve(shapes[:, 1:] @ locator.places[cells], own[:, 1:])
            values[first + found], depths[first + found] = own, depth
        return values, depths
