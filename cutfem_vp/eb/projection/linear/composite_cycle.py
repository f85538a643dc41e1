"""A V-cycle over a hierarchy of levels, after Brandt's multi-level adaptive technique.

Each level is smoothed only where it has cells, with its rim held. Its residual, that on the rim
included, joins the residual of the next level's own leaves. So do its coefficients, as in the
uniform cycle, which takes over at level 0.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.composite import Composite
from cutfem_vp.eb.projection.linear.halving import Halving
from cutfem_vp.eb.projection.linear.laplacian import Laplacian
from cutfem_vp.eb.projection.linear.multigrid import Cycle, chebyshev_weights, cycle_on
from cutfem_vp.eb.vectors import combine, multiply


class CompositeCycle(Cycle[Composite]):
    def __init__(self, lattice: Composite) -> None:
        super().__init__(lattice)
        self._spare, self._inverse = lattice.zeros(2, dtype=np.float32)
        self._weights = chebyshev_weights(lattice.dimension)
        self._rungs = [
            (rung, Laplacian(lattice, self.edges, self.diagonal, rung.part), Halving(lattice, rung))
            for rung in lattice.rungs
        ]
        self._base, self._to_base = cycle_on(lattice.base), lattice.to_base

    def prepare(self) -> None:
        lattice, spare = self.lattice, self._spare
        # An edge to a face of the box doubles in length, but only some of it reaches the parent.
        share = 0.5 / lattice.taps[2]
        for rung, operator, halving in self._rungs:
            part = rung.part
            for axis, edges in enumerate(self.edges):
                rung.copies.pull(edges, edges)
                multiply(edges[part], edges[part], lattice.cycle_edges[axis][part])
                # An edge beneath is twice as long. Between nodes it spans two of this level's.
                mine, stride, lower = edges[part], lattice.strides[axis], lattice.taps[0] / 2
                combine(spare[part][stride:], lower, mine[:-stride], 0.5 - lower, mine[stride:])
                halving.restrict(edges, spare, lattice.crossings[axis])
            halving.restrict(self.mass, self.mass, lattice.cycle_rows)
            combine(spare[part], share, self.diagonal[part], 1 - share, self.mass[part])
            halving.restrict(self.diagonal, spare, lattice.cycle_rows)
            self.x[part], spare[part] = 0, 1
            operator.refresh().relax(self._inverse, self.x, spare, np.float32(1))
        for name in "edges", "mass", "diagonal":
            self._to_base.pull(getattr(self._base, name), getattr(self, name))
        self._base.prepare()

    def _sweep(
        self, level: int, arrays: tuple[Array, Array], weights: list[np.float32], rim: Array | float
    ) -> tuple[Array, Array]:
        """Sweep from the first array to the second, and back. Returns them, the newest first."""
        (rung, operator, _), (x, spare) = self._rungs[level], arrays
        for weight in weights:
            rung.copies.pull(x, x)
            operator.relax(spare, x, self.b, weight)
            spare[rung.rim] = rim
            x, spare = spare, x
        return x, spare

    def cycle(self) -> None:
        # An odd number of sweeps follows the first, which thus begins in the spare array.
        arrays = self._spare, self.x
        for level, (rung, operator, halving) in enumerate(self._rungs):
            part, first = rung.part, float(self._weights[0])
            multiply(self._spare[part], self.b[part], self._inverse[part], first)
            arrays = x, residual = self._sweep(level, (self._spare, self.x), self._weights[1:], 0)
            rung.copies.pull(x, x)
            operator.residual(residual, x, self.b)
            halving.restrict(self.b, residual, self.lattice.cycle_rows)

        self._to_base.pull(self._base.b, self.b)
        self._base.cycle()
        self.x[self.lattice.parts[0]] = 0
        self._to_base.push(self.x, self._base.x)

        for level, (rung, _, halving) in reversed(list(enumerate(self._rungs))):
            halving.prolong(arrays[0], self.x)
            self._sweep(level, arrays, self._weights[::-1], arrays[0][rung.rim])
