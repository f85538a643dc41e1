"""A mesh of quadratic simplices as plain arrays, and what makes it fit for Taylor-Hood elements."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import basix
import numpy as np
import scipy
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cutfem_vp.arrays import Array
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE, Frame


def simplex(dimension: int) -> basix.CellType:
    return basix.CellType.triangle if dimension == 2 else basix.CellType.tetrahedron


def lagrange(dimension: int, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(basix.ElementFamily.P, simplex(dimension), degree)


def edge_ends(dimension: int) -> Array:
    """The two vertices of each edge, in the order in which a cell lists its edges' nodes."""
    return np.array(basix.topology(simplex(dimension))[1])


@dataclass(frozen=True, eq=False)
class Cells:
    points: Array
    nodes: Array
    """For each cell its vertices, and then the middles of its edges, in Basix's order."""

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : self.dimension + 1]

    def keep(self, chosen: Array) -> Cells:
        """The mesh of the chosen cells, with only the points that they use."""
        nodes = self.nodes[chosen]
        used, renumbered = np.unique(nodes, return_inverse=True)
        return Cells(self.points[used], renumbered.reshape(nodes.shape))

    def _outer_sides(self) -> list[tuple[Array, Array]]:
        """For each facet of the reference cell its vertices, and where it is on the boundary."""
        corners = np.array(list(combinations(range(self.dimension + 1), self.dimension)))
        facets = np.sort(self.vertices[:, corners], axis=-1).reshape(-1, self.dimension)
        _, same, counts = np.unique(facets, axis=0, return_inverse=True, return_counts=True)
        return list(zip(corners, (counts[same] == 1).reshape(len(self.nodes), -1).T, strict=True))

    def outer_facets(self) -> Array:
        """The vertices of each facet of the boundary."""
        return np.vstack([self.nodes[np.ix_(outer, facet)] for facet, outer in self._outer_sides()])

    def _locked_vertices(self) -> Array:
        """The vertices whose edges all lie in the boundary."""
        ends, count = edge_ends(self.dimension), self.dimension + 1
        on_boundary = np.zeros(len(self.points), dtype=bool)
        for facet, outer in self._outer_sides():
            edges = count + np.flatnonzero(np.isin(ends, facet).all(axis=1))
            on_boundary[self.nodes[np.ix_(outer, edges)]] = True
        inner_edges = self.nodes[:, ends][~on_boundary[self.nodes[:, count:]]]
        return np.setdiff1d(self.vertices, inner_edges)

    def signed_sizes(self) -> Array:
        """The Jacobian of each cell's straight twin."""
        corners = self.points[self.vertices]
        return np.linalg.det(corners[:, 1:] - corners[:, :1])

    def distortion(self) -> Array:
        """The least Jacobian of each cell over that of its straight twin; negative if tangled."""
        dimension = self.dimension
        probes = basix.create_lattice(simplex(dimension), 3, basix.LatticeType.equispaced, True)
        slopes = lagrange(dimension, 2).tabulate(1, probes)[1:, :, :, 0]
        places = self.points[self.nodes]
        straight = self.signed_sizes()
        offsets = places[:, dimension + 1 :] - places[:, edge_ends(dimension)].mean(axis=2)
        curved = np.abs(offsets).max(axis=(1, 2)) > 1e-12
        jacobians = slopes.transpose(1, 0, 2) @ places[curved, None]
        ratios = np.ones(len(places))
        ratios[curved] = (np.linalg.det(jacobians) / straight[curved, None]).min(axis=1)
        return ratios

    def untangled(self) -> Cells:
        """The mesh with the edges of folded cells straightened as far as needed, as in a cusp."""
        dimension = self.dimension
        mended = Cells(self.points.copy(), self.nodes)
        for _ in range(40):
            folded = self.nodes[mended.distortion() < 0.1]
            if not len(folded):
                break
            middles = mended.points[folded[:, edge_ends(dimension)]].mean(axis=2)
            bent = folded[:, dimension + 1 :]
            mended.points[bent] = middles + 0.7 * (mended.points[bent] - middles)
        return mended

    def without_locked_vertices(self) -> Cells:
        """The mesh with the cells in tight corners split at their centres.

        A vertex with no edge into the fluid has no free velocity to fix its pressure (inf-sup).
        """
        dimension, count = self.dimension, self.dimension + 1
        locked = np.isin(self.vertices, self._locked_vertices()).any(axis=1)
        parents = self.nodes[locked]
        corners = basix.geometry(simplex(dimension))
        centre = corners.mean(axis=0)
        # The new nodes: the middle of the edge from each vertex to the centre, and the centre.
        inner = np.vstack([(corners + centre) / 2, centre])
        added = lagrange(dimension, 2).tabulate(0, inner)[0, :, :, 0] @ self.points[parents]
        numbers = len(self.points) + np.arange(added.size // dimension).reshape(-1, count + 1)
        pieces = [self.nodes[~locked]]
        for replaced in range(count):
            child = parents.copy()
            child[:, replaced] = numbers[:, -1]
            for edge, ends in enumerate(edge_ends(dimension)):
                if replaced in ends:
                    child[:, count + edge] = numbers[:, ends.sum() - replaced]
            pieces.append(child)
        return Cells(np.vstack([self.points, added.reshape(-1, dimension)]), np.vstack(pieces))

    def periodic_twins(self, frame: Frame) -> Array:
        """The pairs of points that periodic sides make one."""
        if not any(frame.periodic):
            return np.empty((0, 2), np.intp)
        ends = np.abs(self.points[:, None] - frame.corners).min(axis=1) < NEGLIGIBLE
        outer = np.flatnonzero(np.any(ends & frame.periodic, axis=1))
        tree = scipy.spatial.KDTree(frame.wrap(self.points[outer]))
        return outer[tree.query_pairs(10 * NEGLIGIBLE, output_type="ndarray")]

    def _labels(self, twins: Array) -> Array:
        """For each point, a number shared by all that cells and these pairs join it to."""
        links = [np.column_stack([self.nodes[:, 0], other]) for other in self.nodes.T[1:]]
        ends = np.concatenate([*links, twins]).T
        graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(self.points),) * 2)
        return connected_components(graph, directed=False)[1]

    def connected_components(self, frame: Frame) -> Array:
        """For each cell, the number of the connected body of fluid that it belongs to."""
        labels = self._labels(self.periodic_twins(frame))
        return np.unique(labels[self.vertices[:, 0]], return_inverse=True)[1]

    def passages(self, frame: Frame) -> Array:
        """Rows that span the directions in which fluid can pass from one period to the next.

        The pieces of fluid in the box are joined by shifts of a period. Where they cannot be laid
        out so that all the joins meet, a loop of them leads on to another period.
        """
        twins = self.periodic_twins(frame)
        labels = self._labels(twins[:0])
        periods = np.round(np.diff(self.points[twins], axis=1)[:, 0] / frame.widths)
        joins = [np.column_stack([labels[twins], periods])]
        pieces = int(labels.max()) + 1
        for side in frame.sides:  # a mirror across the flow joins both ends to one more piece
            if side.face and side.face.is_mirror and side.face.is_open:
                shift = side.end * np.eye(self.dimension)[side.axis]
                touching = np.unique(labels[frame.offset(side, self.points) < NEGLIGIBLE])
                joins += [np.array([[pieces + side.axis, label, *shift]]) for label in touching]
        rows = np.unique(np.vstack(joins), axis=0)
        ends = np.eye(pieces + self.dimension)[rows[:, :2].astype(int)]
        incidence, shifts = ends[:, 1] - ends[:, 0], rows[:, 2:]
        misses = shifts - incidence @ np.linalg.lstsq(incidence, shifts)[0]
        return np.round(misses, 9) * frame.widths
