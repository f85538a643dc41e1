"""The unknowns as the flat vectors of a Krylov method.

A vector holds the free coefficients and pressures that the rank owns; rank 0's also the free
motions and the drives. Each is measured in the root of its stiffness, so all count as energies.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.forms.vectors import Unknowns


class Packing:
    """A force is divided by the root of its stiffness, and a velocity is multiplied by it."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._nodes, self._modes = jacobian.nodes, jacobian.motions.free
        self._field = np.flatnonzero(jacobian.free & jacobian.space.owned).astype(np.uint32)
        self._pressure = np.flatnonzero(jacobian.active & jacobian.nodes.owned)
        self._few = self._modes.shape[1] + len(jacobian.drives)
        motions = self._few * (self._nodes.comm.rank == 0)
        self._splits = np.cumsum([len(self._field), len(self._pressure), motions]).tolist()
        self.size, self._threads = self._splits[-1], threads_for(len(self._field))

    def rescale(self, of_field: Array, of_pressure: Array, of_few: Array) -> None:
        """Take in the diagonal of each kind of unknown."""
        diagonals = of_field.reshape(-1)[self._field], of_pressure[0, self._pressure], of_few
        self._roots = [np.sqrt(np.where(each > 0, each, 1)) for each in diagonals]
        self._inverses = [1 / each for each in self._roots]

    def pack(self, unknowns: Unknowns, vector: Array, *, forces: bool) -> None:
        scales, (first, second, _) = self._inverses if forces else self._roots, self._splits
        _gather(self._threads, self._field, scales[0], unknowns.field.reshape(-1), vector)
        np.multiply(unknowns.pressure[0, self._pressure], scales[1], out=vector[first:second])
        few = np.append(unknowns.motions.ravel() @ self._modes, unknowns.drives)
        vector[second:] = (few * scales[2])[: self.size - second]

    def unpack(self, vector: Array, field: Array, *, forces: bool) -> Unknowns:
        """Into `field`. It and the pressure are left as local parts."""
        scales, (first, second, _) = self._roots if forces else self._inverses, self._splits
        field[:], pressure = 0, np.zeros((1, self._nodes.size))
        _scatter(self._threads, self._field, scales[0], vector, field.reshape(-1))
        pressure[0, self._pressure] = vector[first:second] * scales[1]
        few = scales[2] * (self._nodes.comm.bcast(vector[second:]) if self._few else vector[:0])
        motions, drives = np.split(few, [self._modes.shape[1]])
        return Unknowns(field, pressure, (self._modes @ motions).reshape(-1, 6), drives)


@spread
def _gather(
    piece: int, pieces: int, places: Array, scales: Array, field: Array, vector: Array
) -> None:
    start, stop = share_of(len(places), piece, pieces)
    for i in range(np.uintp(start), np.uintp(stop)):
        vector[i] = scales[i] * field[places[i]]


@spread
def _scatter(
    piece: int, pieces: int, places: Array, scales: Array, vector: Array, field: Array
) -> None:
    start, stop = share_of(len(places), piece, pieces)
    for i in range(np.uintp(start), np.uintp(stop)):
        field[places[i]] = scales[i] * vector[i]
