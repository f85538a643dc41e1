"""Clusters of splines that are almost dependent, which Jacobi's method cannot tell apart.

Where levels meet at a wall, several coarse splines may reach the fluid almost only through the same
few hanging ones. With D the diagonal over all slots and E the extension, they are smoothed together
by their block of E^T D E. Its coupling to the others is lumped, which keeps it an upper bound.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.operator.stiffness import Operator

_OWN_PART = 0.03
"""A spline joins a cluster if less of its stiffness than this comes from tiles of its own level."""
_SHIFT = 100
"""In round-offs of the diagonal: some splines are exactly dependent."""


class Clusters:
    """Splines that several ranks hold are left out."""

    def __init__(self, operator: Operator, free: Array) -> None:
        space, in_cut_cells = operator.space, np.zeros(operator.space.size)
        in_cut_cells[operator.cut.slots()] = 1
        is_private = space.halo.combine(np.ones(space.size)) == 1
        self._candidates = np.flatnonzero(free & is_private & (space.hanging.T @ in_cut_cells > 0))
        self._terms = sparse.block_diag([space.hanging] * len(free), format="csc")[
            :, self._candidates
        ]
        self.places = self._candidates[:0]
        """Their flat indices in a field."""

    def update(self, local: Array, assembled: Array) -> None:
        """From the operator's diagonal over the slots, and over the unknowns."""
        own, whole = (
            each.reshape(-1)[self._candidates].astype(float) for each in (local, assembled)
        )
        chosen = np.flatnonzero((own < _OWN_PART * whole) & (whole > 1e-30))
        self.places = self._candidates[chosen]
        if len(chosen):
            terms, self._scale = self._terms[:, chosen], whole[chosen] ** -0.5
            weights = local.reshape(-1)[terms.indices].clip(0) / terms.sum(axis=1)[terms.indices]
            terms.data *= np.sqrt(weights) * np.repeat(self._scale, np.diff(terms.indptr))
            shift = own[chosen].clip(0) * self._scale**2 + max(
                _SHIFT * np.finfo(local.dtype).eps, 1e-9
            )
            self._factors = splu(sparse.csc_array(terms.T @ terms + sparse.diags_array(shift)))

    def solve(self, forces: Array) -> Array:
        """The values at `places` that answer a field of forces."""
        return self._scale * self._factors.solve(self._scale * forces.reshape(-1)[self.places])
