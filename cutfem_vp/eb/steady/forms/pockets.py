"""The pressure's null space: a constant in each body of fluid with no open face and no gas."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting


class Pockets:
    """`volumes` are the integrals of the hats, and zero for those that are left out."""

    def __init__(self, cutting: Cutting, nodes: Space, volumes: Array) -> None:
        self._nodes, self._volumes = nodes, volumes[0]
        labels, vents = pocket_labels(cutting, nodes)
        vents = np.append(vents, labels[nodes.tile_slots[cutting.at_gas.any(axis=1), 0]])
        wet, vented = (
            np.concatenate(nodes.comm.allgather(np.unique(each)))
            for each in (labels[self._volumes > 0], vents)
        )
        sealed = np.setdiff1d(wet, vented)
        self.count = len(sealed)
        # Nodes of no sealed pocket go in one more, which is then ignored.
        inside = np.isin(labels, sealed) & (self._volumes > 0)
        self._index = np.where(inside, np.searchsorted(sealed, labels), self.count)
        self._totals = self.sums(volumes)

    def sums(self, values: Array) -> Array:
        mine = np.bincount(self._index, values[0] * self._nodes.owned, self.count + 1)
        return total(self._nodes.comm, mine[:-1])

    def _means(self, integrands: Array) -> Array:
        return np.append(self.sums(integrands) / self._totals, 0)[self._index]

    def remove_means(self, pressure: Array) -> Array:
        """Give the pressure a zero mean in each pocket."""
        if self.count:
            pressure -= self._means(self._volumes * pressure)
        return pressure

    def remove_sources(self, divergence: Array) -> Array:
        """Take out each pocket's net source: what quadrature leaves of its faces' given flows."""
        if self.count:
            divergence -= self._volumes * self._means(divergence)
        return divergence


def pocket_labels(cutting: Cutting, nodes: Space) -> tuple[Array, Array]:
    """Collective: each slot's, and those of this rank's open faces and ports."""
    labels = connected(nodes, np.append(cutting.whole_tiles, cutting.cut_cells.tiles))
    vents = [port.batch.tiles for port in cutting.ports if port.is_open]
    for side in (side for side in cutting.problem.frame.sides if side.is_open):
        vents += [batch.tiles for batch in cutting.sides[side.axis, side.side]]
    return labels, labels[nodes.tile_slots[np.concatenate([labels[:0], *vents]), 0]]


def connected(nodes: Space, wet_tiles: Array) -> Array:
    """For each slot, the least key among the nodes joined to it through the wet tiles."""
    corners, is_wet = nodes.tile_slots[wet_tiles], np.zeros(nodes.size)
    is_wet[corners] = 1
    links = np.repeat(corners[:, 0], corners.shape[1]), corners.ravel()
    graph = sparse.csr_array((np.ones(corners.size), links), (nodes.size,) * 2)
    graph += sparse.diags_array(is_wet) @ nodes.hanging.even
    graph.eliminate_zeros()
    count, groups = connected_components(graph, directed=False)
    labels = nodes.keys
    while True:
        least = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(least, groups, labels)
        passed = nodes.halo.combine(least[groups], np.minimum)
        if not nodes.comm.allreduce(int(np.any(passed != labels))):
            return labels
        labels = passed
