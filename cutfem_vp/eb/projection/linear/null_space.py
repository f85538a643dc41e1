"""The pressure's null space: a constant on each sealed pocket, a connected component of the fluid
that has no open face. A Poisson problem is compatible if its sources sum to zero in each.
"""

import numpy as np

from cutfem_vp.arrays import Array, components
from cutfem_vp.eb.projection.grid.storage import Storage
from cutfem_vp.eb.vectors import add, dot, multiply


def _label(lattice: Storage, edges: Array, active: Array) -> tuple[int, Array]:
    """Number the sealed pockets from 1, across all ranks. Everything else gets 0."""
    owned = lattice.owned
    upper = [
        (stride + np.flatnonzero((weights[stride:] > 0) & (owned[stride:] | owned[:-stride])))
        for weights, stride in zip(edges, lattice.strides, strict=True)
    ]
    above = np.concatenate(upper, dtype=np.int32)
    below = np.concatenate([i - s for i, s in zip(upper, lattice.strides, strict=True)], dtype="i4")
    offset = 1 + (lattice.comm.exscan(lattice.size) or 0)
    names = components(np.array([above, below]).T, lattice.size).astype(np.int64) + offset

    # A ghost joins its piece to the owner's, or beyond an open face to the outside, named 0.
    owners_names = np.where(active, names, 0.0)
    lattice.trace(owners_names)
    ghosts = np.concatenate([above[~owned[above]], below[~owned[below]]])
    joints = np.unique([names[ghosts], owners_names[ghosts].astype(np.int64)], axis=1)
    pieces = np.unique(np.append(names[active], 0))
    joints = np.hstack(lattice.comm.allgather(np.hstack([joints, [pieces, pieces]])))
    known = np.unique(joints)
    pockets = components(np.searchsorted(known, joints).T, len(known))
    return int(pockets.max()), pockets[np.searchsorted(known, names * active)].astype(np.intp)


class NullSpace:
    def __init__(
        self, lattice: Storage, edges: Array, active: Array, volume: Array, scratch: Array
    ) -> None:
        self._lattice, self._scratch = lattice, scratch
        self.count, labels = _label(lattice, edges, active)
        if self.count > 1:
            self._labels = labels
        if self.count:
            self._sealed = (labels > 0).astype(float)
            self._volume = volume * self._sealed
            self._sizes = self.sums(self._volume, self._sealed)

    def sums(self, values: Array, weights: Array | None = None) -> Array:
        """The weighted sum of the values over each sealed pocket."""
        weights = self._sealed if weights is None else weights
        if self.count == 1:
            return np.array([self._lattice.total(dot(values, weights))])
        multiply(self._scratch, values, weights)
        return self._lattice.total(np.bincount(self._labels, self._scratch, self.count + 1)[1:])

    def _subtract(self, values: Array, amounts: Array, shape: Array) -> None:
        if self.count == 1:
            add(values, shape, -amounts[0])
        else:
            np.take(np.append(0.0, amounts), self._labels, out=self._scratch, mode="clip")
            multiply(self._scratch, self._scratch, shape)
            add(values, self._scratch, -1.0)

    def make_compatible(self, sources: Array) -> None:
        """Spread each pocket's net source, an error of quadrature, over its volume as a sink."""
        if self.count:
            self._subtract(sources, self.sums(sources) / self._sizes, self._volume)

    def remove_from(self, pressure: Array) -> None:
        """Make the mean pressure of each pocket zero."""
        if self.count:
            self._subtract(pressure, self.sums(pressure, self._volume) / self._sizes, self._sealed)
