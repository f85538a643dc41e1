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
        self._space, self._nodes, self._modes = (
            jacobian.space,
            jacobian.nodes,
            jacobian.motions.free,
        )
        self._components = len(jacobian.free)
        self._field = np.flatnonzero(jacobian.free & jacobian.space.owned).astype(np.uint32)
        self._pressure = np.flatnonzero(jacobian.active & jacobian.nodes.owned)
        self.splines, self.few = len(self._field), self._modes.shape[1] + len(jacobian.drives)
        motions = self.few * (self._nodes.comm.rank == 0)
        self._splits = np.cumsum([len(self._field), len(self._pressure), motions]).tolist()
        self.size, self._threads = self._splits[-1], threads_for(len(self._field))

    def rescale(self, of_field: Array, of_pressure: Array, of_few: Array) -> None:
        """Take in the diagonal of each kind of unknown."""
        diagonals = of_field.reshape(-1)[self._field], of_pressure[0, self._pressure], of_few
        self._roots = [np.sqrt(np.where(each > 0, each, 1)) for each in diagonals]
        self._inverses = [1 / each for each in self._roots]

    def rescale_few(self, diagonal: Array) -> Array:
        """Of the motions and drives alone. Returns their roots."""
        self._roots[2] = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        self._inverses[2] = 1 / self._roots[2]
        return self._roots[2]

    @property
    def inverse_roots(self) -> Array:
        return np.concatenate(self._inverses)

    def placed(self, vector: Array) -> tuple[Array, Array]:
        """The field and the pressure of a vector, as local parts, and not scaled."""
        field, pressure = self._space.zeros(self._components), self._nodes.zeros(1)
        field.reshape(-1)[self._field], pressure[0, self._pressure], _ = np.split(
            vector, self._splits[:2]
        )
        return field, pressure

    def numbers(self) -> tuple[Array, Array, int]:
        """Collective: of the coefficients and pressures over all ranks, or -1; and its count."""
        count = self._splits[1]
        field, pressure = self.placed(
            (self._nodes.comm.exscan(count) or 0) + 1.0 + np.arange(count)
        )
        field, pressure = self._space.halo.combine(field), self._nodes.halo.combine(pressure)
        return field.astype(int) - 1, pressure.astype(int) - 1, count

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
        few = scales[2] * (self._nodes.comm.bcast(vector[second:]) if self.few else vector[:0])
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
