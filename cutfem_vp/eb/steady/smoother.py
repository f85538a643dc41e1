"""Chebyshev-Jacobi smoothing on one grid."""

import numpy as np
from scipy.linalg.lapack import dsterf

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.threads import spread
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.vectors import assign, combine, dot, multiply

_DEGREE = 3
_SMOOTHED_RANGE = 12
"""The smoother damps eigenvalues from the largest down to this fraction of it."""
_LANCZOS_STEPS = 6


class Smoother:
    """It improves `field` as a solution of A field = `load`."""

    def __init__(self, operator: Operator, free: Array) -> None:
        self.operator, self._free = operator, free
        space = operator.space
        arrays = [space.zeros(operator.dtype) for _ in range(5)]
        self.load, self._inverse, self._defect, _, self.field = arrays
        self._by_component = tuple(each.reshape(len(each), -1) for each in arrays)
        self._noise = np.zeros(space.shape, np.int8)
        owned = self._noise[space.owned]
        owned[:] = np.random.default_rng(0).integers(-127, 128, owned.shape, np.int8)

    def update(self) -> Array:
        """Follow the operator, and return its diagonal."""
        diagonal = self.operator.diagonal()
        usable = self._free & (diagonal > 1e-30)
        np.divide(usable, np.maximum(diagonal, 1e-30), out=self._inverse)
        np.multiply(np.sqrt(np.abs(diagonal)), self._noise, out=self.load)
        self._top = 1.15 * self._largest_eigenvalue(self.load)
        return diagonal

    def _largest_eigenvalue(self, forces: Array) -> float:
        """Of the operator scaled by its diagonal, by Lanczos' method. Forces are kept as shares."""
        space, field, previous = self.operator.space, self.field, self._defect
        diagonal, lengths = [], [np.inf]
        previous[:] = 0
        for _ in range(_LANCZOS_STEPS):
            multiply(field, forces, self._inverse)
            square = space.over_ranks(dot(space.add_overlaps(field), forces))
            if not square > 1e-12:
                break
            assign(previous, previous, -square / lengths[-1])
            self.operator.add_share(field, previous)
            diagonal.append(space.over_ranks(dot(field, previous)) / square)
            lengths.append(square**0.5)
            combine(previous, 1 / lengths[-1], previous, -diagonal[-1] / lengths[-1], forces)
            forces, previous = previous, forces
        if len(diagonal) < 2:
            return max(diagonal, default=1.0)
        return float(dsterf(diagonal, lengths[2:])[0][-1])

    def _share_of_defect(self) -> Array:
        """A field - load. Between steps, `_defect` holds the second term."""
        self.operator.add_share(self.field, self.operator.space.keep_owned(self._defect))
        return self._defect

    def smooth_from_zero(self) -> Array:
        """Returns this rank's share of A field - load, which lasts until the next call."""
        self.smooth(is_zero=True)
        return self._share_of_defect()

    def smooth(self, is_zero: bool = False) -> None:
        bottom = self._top / _SMOOTHED_RANGE
        middle, radius = (self._top + bottom) / 2, (self._top - bottom) / 2
        ratio, memory, gain = radius / middle, 0.0, 1 / middle
        threads, real = self.operator.threads, self.field.dtype.type
        arrays = self.operator.territories, self._by_component
        _begin(threads, is_zero, *arrays)
        for degree in range(_DEGREE):
            if degree or not is_zero:
                self.operator.space.add_overlaps(self._share_of_defect())
            chebyshev_step(threads, real(memory), real(gain), *arrays)
            previous, ratio = ratio, 1 / (2 * middle / radius - ratio)
            memory, gain = ratio * previous, 2 * ratio / radius


@lane_helper
def _territory(territories: Array, thread: int) -> tuple[np.uintp, np.uintp]:
    """A thread keeps to what its core has cached from the operator. Unsigned, to be vectorized."""
    return np.uintp(territories[thread]), np.uintp(territories[thread + 1])


@spread
def _begin(
    thread: int, _threads: int, is_zero: bool, territories: Array, arrays: tuple[Array, ...]
) -> None:
    load, _, defect, _, field = arrays
    for c in range(len(field)):
        for i in range(*_territory(territories, thread)):
            defect[c, i] = -load[c, i]
            if is_zero:
                field[c, i] = 0


@spread
def chebyshev_step(
    thread: int,
    _threads: int,
    memory: float,
    gain: float,
    territories: Array,
    arrays: tuple[Array, ...],
) -> None:
    """Advance the step and the field, and make the defect ready for the next product."""
    load, inverse, defect, step, field = arrays
    for c in range(len(field)):
        for i in range(*_territory(territories, thread)):
            step[c, i] = memory * step[c, i] - gain * inverse[c, i] * defect[c, i]
            field[c, i] += step[c, i]
            defect[c, i] = -load[c, i]
