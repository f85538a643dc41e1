"""Bodies of fluid with no open face. In each, the pressure is known only up to a constant."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.spaces import PressureSpace


class Pockets:
    def __init__(
        self, pressures: PressureSpace, wet_cells: Array, volumes: Array, outlets: Sequence[Array]
    ) -> None:
        """`wet_cells` lists each cell's nodes; `outlets` are points of fluid on open faces."""
        self._pressures = pressures
        labels = _connected(pressures, wet_cells)
        cell_nodes = [pressures.basis(points)[0][0] for points in outlets]
        mine = [np.unique(labels[volumes > 0]), *(labels.ravel()[nodes] for nodes in cell_nodes)]
        everyone = pressures.comm.allgather([np.unique(each) for each in mine])
        vented = [label for lists in everyone for each in lists[1:] for label in each]
        sealed = np.setdiff1d(np.concatenate([lists[0] for lists in everyone]), vented)
        self.count = len(sealed)
        # Nodes of no sealed pocket go in one more, which is then ignored.
        inside = np.isin(labels, sealed) & (volumes > 0)
        self.index = np.where(inside, np.searchsorted(sealed, labels), self.count)
        self._volumes = volumes
        self._totals = self.sums(volumes)

    def sums(self, values: Array) -> Array:
        owned = self._pressures.owned
        mine = np.bincount(self.index[owned].ravel(), values[owned].ravel(), self.count + 1)
        return self._pressures.over_ranks(mine[:-1])

    def _means(self, integrands: Array) -> Array:
        return np.append(self.sums(integrands) / self._totals, 0)[self.index]

    def level(self, pressure: Array) -> Array:
        """Give the pressure a zero mean in each pocket."""
        if self.count:
            pressure -= self._means(self._volumes * pressure)
        return pressure

    def balance(self, divergence: Array) -> Array:
        """Take out each pocket's net source, which quadrature leaves and no flow can cancel."""
        if self.count:
            divergence -= self._volumes * self._means(divergence)
        return divergence


def _connected(pressures: PressureSpace, cells: Array) -> Array:
    """For each node, the least global index among the nodes joined to it through these cells."""
    size = np.prod(pressures.extents)
    links = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    graph = sparse.coo_array((np.ones(cells.size), links), (size, size))
    count, groups = connected_components(graph, directed=False)
    labels = pressures.numbering.astype(np.int64)
    while True:
        least = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(least, groups, labels.ravel())
        spread = pressures.add_overlaps(least[groups].reshape(labels.shape), np.minimum)
        if not pressures.comm.allreduce(int(np.any(spread != labels))):
            return labels
        labels = spread
