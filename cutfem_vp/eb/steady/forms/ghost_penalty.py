"""A ghost penalty on the pressure (Burman), which ties each sliver's hat to its neighbours.

A hat that barely reaches the fluid lies where the wall weight all but vanishes. No velocity answers
it, so its constraint is nearly singular, and a Krylov method spends most of its steps on a few
such hats. On cut tiles the constraint therefore gains

    -strength x (p - mean p, q - mean q) / viscosity

over the whole tile. A constant q gives nothing, so inflow and outflow still balance.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import distinct
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.term import Term
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent

_STRENGTH = 3e-5
"""It leaks as much as a gap of a fiftieth of a cell."""
_AT_PORTS = 1e-3
"""Of that, where a plug may cross a port. A leak would yield its slivers, and so leak more."""


class GhostPenalty(Term):
    def __init__(self, cutting: Cutting, nodes: Space, tangent: NewtonTangent) -> None:
        self._viscous = tangent.viscous
        self._batches, self._size, grid = cutting.cut_batches, nodes.size, nodes.grid
        of_packets = np.concatenate([np.zeros(0, int), *(each.tiles for each in self._batches)])
        self.tiles = distinct(of_packets)
        self._rows, self._slots = (
            np.searchsorted(self.tiles, of_packets),
            nodes.tile_slots[self.tiles],
        )
        lower, widths = grid.lower[self.tiles], grid.widths[self.tiles]
        volumes = widths.prod(axis=1) * cutting.problem.measure(lower[:, 0] + widths[:, 0] / 2)
        # Along a long tile the pressure falls by far more than across it, and would leak as much.
        volumes *= np.minimum(2 * widths.min(axis=1) / widths.max(axis=1), 1) ** 2
        at_ports = [self.tiles[:0], *(port.batch.tiles for port in cutting.ports)]
        volumes[np.isin(self.tiles, np.concatenate(at_ports))] *= _AT_PORTS
        self._weights = self._factors = _STRENGTH * volumes / self._slots.shape[1]

    @property
    def volumes(self) -> Array:
        """The local part of what it adds to each hat's."""
        return self._to_nodes(np.broadcast_to(self._weights[:, None], self._slots.shape))

    def lag(self, state: Unknowns) -> None:
        """Take each tile's mean fluidity. The penalty is too slight for its derivative to count."""
        sums = [np.zeros((2, 0))]
        for batch in self._batches:
            fluidities = batch.volumes**2 / np.maximum(self._viscous[batch.packets, 0], 1e-37)
            sums.append(np.stack([fluidities.sum(axis=1), batch.volumes.sum(axis=1)]))
        fluidity, volume = (np.bincount(self._rows, each) for each in np.hstack(sums))
        self._factors = self._weights * fluidity / np.maximum(volume, 1e-300)

    def matrices(self) -> Array:
        """[tile, corner, corner], without the sign."""
        corners = self._slots.shape[1]
        return self._factors[:, None, None] * (np.eye(corners) - 1 / corners)

    def add_tangent(self, change: Unknowns, out: Sums) -> None:
        out.sources += self.times(change.pressure)

    def times(self, pressure: Array) -> Array:
        values = pressure[0, self._slots]
        return self._to_nodes(self._factors[:, None] * (values.mean(axis=1)[:, None] - values))

    def _to_nodes(self, values: Array) -> Array:
        return np.bincount(self._slots.ravel(), values.ravel(), self._size)[None]
