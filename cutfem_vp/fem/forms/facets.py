"""The facets of the walls that the fluid slips on: their quadrature, and their normals."""

import basix
import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.forms.space import TaylorHood

QUADRATURE_DEGREE = 4
"""Its points determine a quadratic velocity, and give the flow through a curved facet exactly."""
SAME_SURFACE = np.cos(np.radians(10))
"""A shape's normal replaces a facet's if their product is over this; otherwise it is at an edge."""


class SlipFacets:
    """Arrays have a row for each of this rank's facets. Normals point out of the fluid."""

    def __init__(self, space: TaylorHood) -> None:
        self.space, dimension = space, space.dimension
        self.numbers, self.cells, self._sides = space.facets_of(list(space.frame.slips))
        """The boundary that each lies on, its cell, and its place in that."""
        self._places = space.nodes[space.cell_nodes[self.cells]]
        self._element = space.reference.element(2)
        self._own = np.array(self._element.entity_closure_dofs[dimension - 1])
        self.nodes = np.take_along_axis(space.cell_nodes[self.cells], self._own[self._sides], 1)

        reference = space.reference
        points, weights = basix.make_quadrature(reference.facet.type, QUADRATURE_DEGREE)
        local = reference.on_facets(points)
        shapes, normals = self._map(local)
        self.shapes = np.take_along_axis(shapes, self._own[self._sides, None], 2)
        """[facet, point, node of the facet]"""
        self.hats = np.array([reference.shapes(1, each) for each in local])[self._sides]
        """[facet, point, vertex of the cell]"""
        self.points = shapes @ self._places
        self.areas = weights * norm(normals)
        if space.frame.is_axisymmetric:
            self.areas *= 2 * np.pi * self.points[..., 0]
        self.normals = normals / norm(normals)[..., None]

    def _map(self, local: Array) -> tuple[Array, Array]:
        """The cells' shape functions and the normals times area, from points on each side."""
        tables = np.array([self._element.tabulate(1, each)[..., 0] for each in local])[self._sides]
        jacobians = tables[:, 1:].transpose(0, 2, 1, 3) @ self._places[:, None]
        outward = self.space.reference.normals[self._sides]
        normals = np.einsum("fqij,fj->fqi", np.linalg.inv(jacobians), outward)
        return tables[:, 0], normals * np.abs(np.linalg.det(jacobians))[..., None]

    def normal_moments(self) -> Array:
        """For each own node, the sum of n n^T over the facets that meet there.

        A curved shape's own normals are used, so that a plug slides along it without straining.
        """
        space, frame, count = self.space, self.space.frame, self.space.components
        normals = self._map(self._element.points[self._own])[1]
        normals /= norm(normals)[..., None]
        for index, wall in enumerate(frame.case.walls):
            chosen = self.numbers == index
            if chosen.any() and not (wall.body.shape.is_faceted or wall.body.shape.solid_gap):
                places = frame.to_case(space.nodes[self.nodes[chosen].ravel()])
                true = -wall.distance_and_gradient(places)[1] @ frame.basis.T
                true = (true / np.maximum(norm(true), 1e-300)[:, None]).reshape(
                    -1, *normals.shape[1:]
                )
                agree = np.sum(true * normals[chosen], axis=-1, keepdims=True) > SAME_SURFACE
                normals[chosen] = np.where(agree, true, normals[chosen])
        normals = normals @ np.eye(space.dimension, count)
        products = (normals[..., None] * normals[..., None, :]).reshape(*self.nodes.shape, count**2)
        sums = space.sum_at_nodes(self.nodes, products)
        return sums[: space.owned_nodes].reshape(-1, count, count)
