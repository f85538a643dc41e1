"""The unknowns as the flat vectors of a Krylov method.

A vector holds the rank's own coefficients and pressures; rank 0's also the free motions. Each is
measured in the root of its stiffness, so that all count as energies.
"""

from math import prod

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.lanes import LANES, get_first, set_first, sliding
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
from cutfem_vp.eb.steady.equations import Equations, Unknowns


class Packing:
    """A force is divided by the root of its stiffness, and a velocity is multiplied by it."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._free = equations, equations.motions.free
        space, pressures = equations.space, equations.pressures
        self._shapes = equations.free[space.owned].shape, equations.active[pressures.owned].shape
        motions = self._free.shape[1] * (space.comm.rank == 0)
        self._splits = np.cumsum([*map(prod, self._shapes), motions]).tolist()
        self.size = self._splits[-1]

    def rescale(self, of_field: Array, of_pressure: Array, of_motions: Array) -> None:
        """Take in the diagonal of each kind of unknown."""
        equations = self._equations
        diagonals = of_field, of_pressure[equations.pressures.owned], of_motions
        roots = [np.sqrt(np.where(each > 0, each, 1)) for each in diagonals]
        self._roots = roots[0] * equations.free, *roots[1:]
        self._inverses = equations.free / roots[0], 1 / roots[1], 1 / roots[2]

    def _parts(self, vector: Array) -> tuple[Array, Array, Array]:
        first, second, _ = self._splits
        field, pressure, motions = vector[:first], vector[first:second], vector[second:]
        return field.reshape(self._shapes[0]), pressure.reshape(self._shapes[1]), motions

    def pack(self, unknowns: Unknowns, vector: Array, *, forces: bool) -> None:
        scales = self._inverses if forces else self._roots
        field, pressure, motions = self._parts(vector)
        _scale_rows(threads_for(field.size / 2), field.shape, unknowns.field, scales[0], field)
        np.multiply(unknowns.pressure[self._equations.pressures.owned], scales[1], out=pressure)
        motions[:] = (unknowns.motions.ravel() @ self._free * scales[2])[: len(motions)]

    def unpack(self, vector: Array, field: Array, *, forces: bool) -> Unknowns:
        """Into `field`. It and the pressure are left as shares."""
        space, pressures = self._equations.space, self._equations.pressures
        scales = self._roots if forces else self._inverses
        own_field, own_pressure, motions = self._parts(vector)
        _scale_rows(threads_for(field.size / 2), own_field.shape, own_field, scales[0], field)
        pressure = pressures.zeros()
        np.multiply(own_pressure, scales[1], out=pressure[pressures.owned])
        motions = space.comm.bcast(motions) if self._free.size else motions
        rigid = (self._free @ (motions * scales[2])).reshape(-1, 6)
        return Unknowns(space.keep_owned(field), pressure, rigid)


@spread
def _scale_rows(
    piece: int, pieces: int, counts: tuple[int, ...], source: Array, scale: Array, target: Array
) -> None:
    """target = source x scale, in the first so many entries along each axis."""
    components, layers, rows, width = counts
    for index in range(*share_of(layers * rows, piece, pieces)):
        k, j = divmod(index, rows)
        for component in range(components):
            for i in range(0, width, LANES):
                place = component, k, j, i
                value = get_first(sliding(source, scale), place, width - i)
                value *= get_first(sliding(scale, scale), place, width - i)
                set_first(sliding(target, scale), place, width - i, value)
