"""Clusters of splines that are almost dependent, which Jacobi's method cannot tell apart.

Where levels meet at a wall, several coarse splines may reach the fluid almost only through the same
few hanging ones. With D the diagonal over all slots and E the extension, they are smoothed together
by their block of E^T D E. Its coupling to the others is lumped, which keeps it an upper bound.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.multigrid.shared_factors import SharedFactors
from cutfem_vp.eb.steady.operator.stiffness import Operator

_OWN_PART = 0.03
"""A spline joins a cluster if less of its stiffness than this comes from tiles of its own level."""
_SHIFT = 100
"""In round-offs of the diagonal: some splines are exactly dependent."""
_PATCH = 8000
"""The most unknowns in one."""


def _columns(matrix_of: Callable[[int], sparse.csr_array], chosen: Array) -> sparse.csc_array:
    """Of each component's matrix, on whole fields: those that are `chosen[component, slot]`."""
    blocks = [matrix_of(c)[:, np.flatnonzero(marks)] for c, marks in enumerate(chosen)]
    return sparse.block_diag(blocks, format="csc")


class Clusters:
    """A cluster that lies across a border of ranks is still smoothed as one."""

    def __init__(self, operator: Operator, free: Array) -> None:
        self._space, in_cut_cells = (space := operator.space), np.zeros(operator.space.size)
        in_cut_cells[operator.cut_matrix.blocks.slots] = 1
        reaches_wall = space.halo.combine(space.hanging.even.T @ in_cut_cells) > 0
        self._candidates = np.flatnonzero(free & reaches_wall)
        self._terms = _columns(space.hanging.of, free & reaches_wall)
        components, slots = np.divmod(self._candidates, space.size)
        self._labels = len(free) * space.keys[slots] + components
        self._is_shared = space.halo.combine(np.ones(space.size))[slots] > 1
        self.places = self._candidates[:0]
        """Their flat indices in a field."""
        self.is_needed = False
        """Whether this rank has to call `solve`."""

    def update(self, local: Array, assembled: Array) -> None:
        """From the operator's diagonal over the slots, and over the unknowns."""
        space = self._space
        mine, own, whole = (
            each.reshape(-1)[self._candidates].astype(float)
            for each in (local, space.halo.combine(local.copy()), assembled)
        )
        chosen = np.flatnonzero((own < _OWN_PART * whole) & (whole > 1e-30))
        self.places, self.is_needed = self._candidates[chosen], False
        if not total(space.comm, float(len(chosen))):
            return
        terms, self._scale = self._terms[:, chosen], whole[chosen] ** -0.5
        self._is_owned = space.owned[self.places % space.size]
        weights = local.reshape(-1)[terms.indices].clip(0) / abs(terms).sum(axis=1)[terms.indices]
        terms.data *= np.sqrt(weights) * np.repeat(self._scale, np.diff(terms.indptr))
        floor = max(_SHIFT * np.finfo(local.dtype).eps, 1e-9)
        shift = mine[chosen].clip(0) * self._scale**2 + floor * self._is_owned
        part = terms.T @ terms + sparse.diags_array(shift)
        self._factors = SharedFactors(
            space.comm, part, self._labels[chosen], self._is_shared[chosen]
        )
        self.is_needed = self._factors.size > 0

    def solve(self, forces: Array, is_complete: bool) -> Array:
        """The complete values at `places` that answer a field of forces, or its local part."""
        load = self._scale * forces.reshape(-1)[self.places]
        return self._scale * self._factors.solve(load * self._is_owned if is_complete else load)


class WallBand(Clusters):
    """All the splines of the `stiff` cut cells, smoothed together with the cut cells' own matrix.

    At a port or a wall that slips, friction and the seal resist a few combinations of splines far
    more than the fluid resists the rest. In 3D the band is factorized in patches. Splines that
    several ranks hold are left out.
    """

    def __init__(self, operator: Operator, free: Array, stiff: Array) -> None:
        self._operator, space = operator, operator.space
        is_reached = np.zeros(space.size, bool)
        is_reached[operator.cut.part(np.flatnonzero(stiff)).slots()] = True
        is_private = space.halo.combine(np.ones(space.size)) == 1
        self.members = free & is_private & (space.extension.T @ (1.0 * is_reached) > 0)
        self._candidates = np.flatnonzero(self.members)
        self._terms = _columns(space.extension_of, self.members).tocsr()
        self.places, self.is_needed = self._candidates[:0], False
        self._blocks = np.flatnonzero(is_reached[operator.cut_matrix.pairs()].all(axis=0))
        rows, columns = operator.cut_matrix.indices(space.size, self._blocks)
        pattern, self._entries = np.unique(rows * free.size + columns, return_inverse=True)
        starts = np.searchsorted(pattern, free.size * np.arange(free.size + 1))
        self._pattern = (pattern % free.size).astype(np.int32), starts
        self._patches = _patches(space.points()[self._candidates % space.size])

    def update(self, local: Array, assembled: Array) -> None:
        whole = assembled.reshape(-1)[self._candidates].astype(float)
        chosen = np.flatnonzero(whole > 1e-30)
        self.places, self.is_needed = self._candidates[chosen], len(chosen) > 0
        if not self.is_needed:
            return
        entries = self._operator.cut_matrix.blocks.entries
        sides = entries.reshape(len(entries), -1, len(local) ** 2)[:, self._blocks]
        triangle = self._triangle(sides.mean(axis=0), local.size)
        lumped = (local.ravel() - 2 * triangle.diagonal()).clip(0)
        if len(sides) > 1:
            skew = abs(self._triangle(sides[0] - sides[1], local.size))
            lumped += _row_sums((skew + skew.T).tocoo(), local.ravel())
        lumped /= abs(self._terms).sum(axis=1).clip(1e-30)
        self._scale, self._is_owned = whole[chosen] ** -0.5, np.ones(len(chosen), bool)
        terms = self._terms[:, chosen] @ sparse.diags_array(self._scale)
        half = (terms.T.tocsr() @ ((triangle + sparse.diags_array(lumped / 2)) @ terms)).tocoo()
        patches = self._patches[chosen]
        half.data *= patches[half.row] == patches[half.col]
        shift = max(_SHIFT * np.finfo(local.dtype).eps, 1e-11) * sparse.eye_array(len(chosen))
        options = {"SymmetricMode": True}
        self._factors = splu(
            sparse.csc_array(half + half.T + shift), "MMD_AT_PLUS_A", 0.0, options=options
        )

    def _triangle(self, blocks: Array, size: int) -> sparse.csr_array:
        values = np.bincount(self._entries, blocks.ravel(), len(self._pattern[0]))
        return sparse.csr_array((values, *self._pattern), (size, size))


def _row_sums(convection: sparse.coo_array, diagonal: Array) -> Array:
    """Twice the most that an inlet takes from the symmetric part. A sliver has only its share."""
    roots = np.sqrt(abs(diagonal.astype(float)))
    shares = np.minimum(roots[convection.row] / roots[convection.col].clip(1e-300), 1)
    return np.bincount(convection.row, convection.data * shares, len(diagonal))


def _patches(points: Array) -> Array:
    """A label for each point, by halving across the longest side. A curve needs no patches."""
    labels = np.zeros(len(points), int)
    if points.shape[1] == 3 and len(points) > _PATCH:
        along = points[:, np.ptp(points, axis=0).argmax()]
        is_upper = along > np.median(along)
        if is_upper.any():
            labels[~is_upper] = 2 * _patches(points[~is_upper])
            labels[is_upper] = 2 * _patches(points[is_upper]) + 1
    return labels
