"""Chebyshev-Jacobi smoothing on one grid."""

import numpy as np
from scipy.linalg.lapack import dsterf

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
from cutfem_vp.eb.steady.multigrid.clusters import Clusters, WallBand
from cutfem_vp.eb.steady.operator.stiffness import Operator
from cutfem_vp.eb.vectors import assign, combine, dot, multiply

_DEGREE = 3
_SMOOTHED_RANGE = 12
"""The smoother damps eigenvalues from the largest down to this fraction of it."""
_LANCZOS_STEPS = 7


class Smoother:
    """It improves `field` as a solution of A field = `load`."""

    def __init__(self, operator: Operator, free: Array, stiff: Array) -> None:
        self.operator, self._free = operator, free
        self.load, self._inverse, self._defect, _, self.field = arrays = [
            operator.zeros() for _ in range(5)
        ]
        self._flat = tuple(each.reshape(-1) for each in arrays)
        has_band = operator.space.comm.allreduce(int(stiff.sum())) > 0
        bands = [WallBand(operator, free, stiff)] if has_band else []
        self._groups = [*bands, Clusters(operator, free & ~bands[0].members if bands else free)]
        self._threads = threads_for(self.load.size / 2)
        noise = np.random.default_rng(0).integers(-127, 128, free.shape, np.int8)
        self._noise = noise * (free & operator.space.owned)

    def update(self) -> Array:
        """Follow the operator, and return its diagonal."""
        local = self.operator.local_diagonal()
        diagonal = self.operator.space.assemble(local.copy(), odd=())
        usable = self._free & (diagonal > 1e-30)
        np.divide(usable, np.maximum(diagonal, 1e-30), out=self._inverse)
        np.multiply(np.sqrt(np.abs(diagonal)), self._noise, out=self.load)
        for group in self._groups:
            group.update(local, diagonal)
            self._inverse.reshape(-1)[group.places] = self.load.reshape(-1)[group.places] = 0
        self._top = 1.15 * self._largest_eigenvalue(self.load)
        return diagonal

    def _largest_eigenvalue(self, forces: Array) -> float:
        """Of the operator scaled by its diagonal, by Lanczos' method. Forces are local parts."""
        space, field, previous = self.operator.space, self.field, self._defect
        diagonal, lengths = [], [np.inf]
        previous[:] = 0
        for _ in range(_LANCZOS_STEPS):
            multiply(field, forces, self._inverse)
            space.halo.combine(field)
            for group in (group for group in self._groups if group.is_needed):
                field.reshape(-1)[group.places] = group.solve(forces, is_complete=False)
            square = total(space.comm, dot(field, forces))
            if not square > 1e-12:
                break
            assign(previous, previous, -square / lengths[-1])
            self.operator.add_condensed(field, previous)
            diagonal.append(total(space.comm, dot(field, previous)) / square)
            lengths.append(square**0.5)
            combine(previous, 1 / lengths[-1], previous, -diagonal[-1] / lengths[-1], forces)
            forces, previous = previous, forces
        if len(diagonal) < 2:
            return max(diagonal, default=1.0)
        return float(dsterf(diagonal, lengths[2:])[0][-1])

    def _local_defect(self) -> Array:
        """A field - load. Between steps, `_defect` holds the second term.

        Its hanging entries mean nothing: neither the steps nor the restriction use them.
        """
        space = self.operator.space
        self.operator.add_local(space.constrain(self.field), space.keep_owned(self._defect))
        return space.pass_on(self._defect)

    def smooth_from_zero(self) -> Array:
        """Returns the local part of A field - load, which lasts until the next call."""
        self.smooth(is_zero=True)
        return self._local_defect()

    def smooth(self, is_zero: bool = False) -> None:
        bottom = self._top / _SMOOTHED_RANGE
        middle, radius = (self._top + bottom) / 2, (self._top - bottom) / 2
        ratio, memory, gain = radius / middle, 0.0, 1 / middle
        threads, real, arrays = self._threads, self.field.dtype.type, self._flat
        groups = [group for group in self._groups if group.is_needed]
        _begin(threads, is_zero, *arrays)
        for degree in range(_DEGREE):
            if degree or not is_zero:
                self.operator.space.halo.combine(self._local_defect())
            changes = [gain * group.solve(self._defect, True) for group in groups]
            chebyshev_step(threads, real(memory), real(gain), *arrays)
            for group, change in zip(groups, changes, strict=True):
                for step_or_field in arrays[3:]:
                    step_or_field[group.places] -= change
            previous, ratio = ratio, 1 / (2 * middle / radius - ratio)
            memory, gain = ratio * previous, 2 * ratio / radius


@spread
def _begin(
    piece: int,
    pieces: int,
    is_zero: bool,
    load: Array,
    _inverse: Array,
    defect: Array,
    _step: Array,
    field: Array,
) -> None:
    start, stop = share_of(len(field), piece, pieces)
    for i in range(np.uintp(start), np.uintp(stop)):  # unsigned, to be vectorized
        defect[i] = -load[i]
        if is_zero:
            field[i] = 0


@spread
def chebyshev_step(
    piece: int,
    pieces: int,
    memory: float,
    gain: float,
    load: Array,
    inverse: Array,
    defect: Array,
    step: Array,
    field: Array,
) -> None:
    """Advance the step and the field, and make the defect ready for the next product."""
    start, stop = share_of(len(field), piece, pieces)
    for i in range(np.uintp(start), np.uintp(stop)):
        step[i] = memory * step[i] - gain * inverse[i] * defect[i]
        field[i] += step[i]
        defect[i] = -load[i]
