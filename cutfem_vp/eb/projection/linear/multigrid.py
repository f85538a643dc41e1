"""A geometric V-cycle for the lattice Laplacian, in single precision.

Each rank merges its entries in pairs along every axis, the last three together if the count is
odd, so any size coarsens. A coarse edge gathers the fine edges that cross it, and with them
the apertures of cut cells. Small blocks are gathered on fewer ranks, in stages.
"""

from itertools import zip_longest
from math import prod

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.grid.storage import Storage
from cutfem_vp.eb.projection.linear.gathering import Gathering
from cutfem_vp.eb.projection.linear.laplacian import Laplacian
from cutfem_vp.eb.simd.kernels import threaded_kernel
from cutfem_vp.eb.vectors import at, combine, multiply

DIRECT_SIZE = 130
GATHER_SIZE = 8000
"""Blocks are gathered if that leaves them no larger than this."""
SWEEPS = 3

type Rows = tuple[int, int, int, int, int, int]
"""The first owned index, the counts along x, y, z, and the strides along y, z."""


def _rows(lattice: Lattice) -> Rows:
    nx, ny, nz = (*lattice.counts, 1)[:3]
    return lattice.span[0], nx, ny, nz, lattice.strides[1], lattice.strides[-1]


@threaded_kernel
def _restrict(
    coarse: Array, fine: Array, to: Rows, of: Rows, reach: tuple[int, int, int], scale: np.float32
) -> None:
    """Sum each entry's children; along an axis with a `reach` of 1, only the first."""
    first, nx, ny, nz, row, plane = to
    fine_first, fine_nx, fine_ny, fine_nz, fine_row, fine_plane = of
    along_x, along_y, along_z = reach
    second = np.float32(along_x - 1)
    for line in prange(ny * nz):
        k, j = divmod(int(np.intp(line)), ny)
        target = first + j * row + k * plane
        for i in range(nx):
            coarse[np.uintp(target + i)] = 0
        end_z = fine_nz if k == nz - 1 and along_z == 2 else 2 * k + along_z
        end_y = fine_ny if j == ny - 1 and along_y == 2 else 2 * j + along_y
        for z in range(2 * k, end_z):
            for y in range(2 * j, end_y):
                source = fine_first + y * fine_row + z * fine_plane
                for i in range(fine_nx // 2):
                    pair = at(fine, source + 2 * i) + second * at(fine, source + 2 * i + 1)
                    coarse[np.uintp(target + i)] += scale * pair
                if fine_nx == 1 or (fine_nx % 2 and along_x == 2):
                    coarse[np.uintp(target + nx - 1)] += scale * at(fine, source + fine_nx - 1)


@threaded_kernel
def _prolong(fine: Array, coarse: Array, to: Rows, of: Rows) -> None:
    first, nx, ny, nz, row, plane = to
    coarse_first, coarse_nx, coarse_ny, coarse_nz, coarse_row, coarse_plane = of
    for line in prange(ny * nz):
        k, j = divmod(int(np.intp(line)), ny)
        target = first + j * row + k * plane
        source = coarse_first + min(j // 2, coarse_ny - 1) * coarse_row
        source += min(k // 2, coarse_nz - 1) * coarse_plane
        for i in range(nx // 2):
            fine[np.uintp(target + 2 * i)] += at(coarse, source + i)
            fine[np.uintp(target + 2 * i + 1)] += at(coarse, source + i)
        if nx % 2:
            fine[np.uintp(target + nx - 1)] += at(coarse, source + coarse_nx - 1)


def chebyshev_weights(dimension: int) -> list[np.float32]:
    """Chebyshev's weights for Jacobi sweeps, to damp the modes too fine for the next level."""
    low, high = 1 / dimension, 2.0
    angles = np.pi * (np.arange(SWEEPS) + 0.5) / SWEEPS
    return list((2 / (high + low + (high - low) * np.cos(angles))).astype(np.float32))


class Cycle[S: Storage]:
    """The V-cycle from one grid down. `mass` is the part of the diagonal that coarsening sums,
    embedded walls included. The rest are edges to the box's faces, which grow longer as well.
    """

    def __init__(self, lattice: S) -> None:
        self.lattice = lattice
        self.edges = lattice.zeros(lattice.dimension, dtype=np.float32)
        self.mass, self.diagonal, self.b, self.x = lattice.zeros(4, dtype=np.float32)

    def prepare(self) -> None:
        """Take in new coefficients, and restrict them to the coarser levels."""
        raise NotImplementedError

    def cycle(self) -> None:
        """Set `x` to an approximate solution for `b`."""
        raise NotImplementedError


class _Smoothed(Cycle[Lattice]):
    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice)
        self._spare, self._inverse = lattice.zeros(2, dtype=np.float32)
        self._weights = chebyshev_weights(lattice.dimension)
        self._operator = Laplacian(lattice, self.edges, self.diagonal)
        fine = lattice.decomposition
        cuts = [np.append(0, np.cumsum(np.maximum(np.diff(each) // 2, 1))) for each in fine.cuts]
        self._coarse = cycle_on(Lattice.padded(fine.with_cuts(cuts), 1))
        self._down = _rows(self._coarse.lattice), _rows(lattice)

    def prepare(self) -> None:
        coarse, half, whole = self._coarse, np.float32(0.5), np.float32(1)
        self.lattice.exchange(self.edges)
        for axis, edges in enumerate(self.edges):
            # A coarse edge is twice as long, so it conducts half as well as those that it gathers.
            reach = (2 - (axis == 0), 2 - (axis == 1), 2 - (axis == 2))
            alone = coarse.lattice.decomposition.cells[axis] == 1
            _restrict(coarse.edges[axis], edges, *self._down, reach, half * (not alone))
        _restrict(coarse.mass, self.mass, *self._down, (2, 2, 2), whole)
        combine(self._spare, 1.0, self.diagonal, 1.0, self.mass)
        _restrict(coarse.diagonal, self._spare, *self._down, (2, 2, 2), half)
        self.x[:], self._spare[:] = 0, 1
        self._operator.refresh().relax(self._inverse, self.x, self._spare, whole)
        coarse.prepare()

    def _sweep(self, weight: np.float32) -> None:
        self.lattice.exchange(self.x)
        self._operator.relax(self._spare, self.x, self.b, weight)
        self.x, self._spare = self._spare, self.x

    def cycle(self) -> None:
        multiply(self.x, self.b, self._inverse, float(self._weights[0]))
        for weight in self._weights[1:]:
            self._sweep(weight)
        self.lattice.exchange(self.x)
        self._operator.residual(self._spare, self.x, self.b)
        _restrict(self._coarse.b, self._spare, *self._down, (2, 2, 2), np.float32(1))
        self._coarse.cycle()
        _prolong(self.x, self._coarse.x, *self._down[::-1])
        for weight in self._weights[::-1]:
            self._sweep(weight)


class _Gathered(Cycle[Lattice]):
    """Ranks that hand their blocks over wait for the answer."""

    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice)
        self._gathering = Gathering(lattice)
        merged = self._gathering.merged
        self._merged = None if merged is None else cycle_on(merged)

    def prepare(self) -> None:
        merged = self._merged
        wholes = [*merged.edges, merged.mass, merged.diagonal] if merged else []
        for part, whole in zip_longest([*self.edges, self.mass, self.diagonal], wholes):
            self._gathering.gather(part, whole)
        if merged:
            merged.prepare()

    def cycle(self) -> None:
        merged = self._merged
        self._gathering.gather(self.b, merged.b if merged else None)
        if merged:
            merged.cycle()
        self._gathering.scatter(merged.x if merged else None, self.x)


class _Direct(Cycle[Lattice]):
    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice)
        self._entries = np.flatnonzero(lattice.owned)
        numbers = lattice.zeros(dtype=np.intp)
        numbers[self._entries] = np.arange(len(self._entries))
        lattice.exchange(numbers)
        self._below = [numbers[self._entries - stride] for stride in lattice.strides]

    def prepare(self) -> None:
        rows = np.arange(len(self._entries))
        coupling = np.zeros((len(rows), len(rows)))
        for edges, below in zip(self.edges, self._below, strict=True):
            coupling[rows, below] += edges[self._entries]
        coupling += coupling.T
        pivots = coupling.sum(axis=1) + self.diagonal[self._entries]
        # The shift keeps the constants of closed pockets from making the matrix singular.
        shifted = np.where(pivots > 0, (1 + 1e-7) * pivots, 1.0)
        self._inverse = np.linalg.inv(np.diag(shifted) - coupling)

    def cycle(self) -> None:
        self.x[self._entries] = self._inverse @ self.b[self._entries]


def cycle_on(lattice: Lattice) -> Cycle[Lattice]:
    decomposition = lattice.decomposition
    size = prod(decomposition.cells)
    if decomposition.holders.size == 1:
        return _Direct(lattice) if size <= DIRECT_SIZE else _Smoothed(lattice)
    thin = any(len(cuts) > 2 and np.diff(cuts).min() < 2 for cuts in decomposition.cuts)
    is_small = size <= GATHER_SIZE * prod(-(-ranks // 2) for ranks in decomposition.ranks)
    return _Gathered(lattice) if thin or is_small else _Smoothed(lattice)
