"""Restriction and prolongation between a level of a hierarchy and the one beneath it.

Both are a filter with three taps along each axis. The entries whose indices are all even stand for
the level beneath, so only those, an eighth in 3D, go through a list of addresses.
"""

from typing import Any

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.projection.grid.composite import Composite, Rung
from cutfem_vp.eb.simd.kernels import lane_helper, threaded_kernel
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
from cutfem_vp.eb.vectors import Offset, at

type Taps = tuple[Any, ...]
"""Weights, in the precision of what they multiply."""


@lane_helper
def _weighted_sum(x: Array, i: Offset, offsets: tuple[int, ...], weights: Taps) -> float:
    total = weights[0] * at(x, i + offsets[0])
    for tap in range(1, len(offsets)):
        total += weights[tap] * at(x, i + offsets[tap])
    return total


@threaded_kernel
def correlate(out: Array, keep: Any, x: Array, offsets: tuple[int, ...], weights: Taps) -> None:
    """out_k = keep x out_k + the weighted sum of the entries of x at these offsets from k."""
    for k in prange(out.size):
        out[k] = keep * out[k] + _weighted_sum(x, np.intp(k), offsets, weights)


@spread
def _merge_layers(
    piece: int, pieces: int, out: Array, x: Array, mask: Array, plane: int, taps: Taps
) -> None:
    for layer in range(*share_of(len(x) // (2 * plane), piece, pieces)):
        even = 2 * layer * plane
        below, above = max(even - plane, 0), even + plane
        for i in range(plane):
            out[np.uintp(layer * plane + i)] = (
                taps[0] * at(x, below + i) * np.float32(at(mask, below + i))
                + taps[1] * at(x, even + i) * np.float32(at(mask, even + i))
                + taps[2] * at(x, above + i) * np.float32(at(mask, above + i))
            )


@spread
def _add_layers(piece: int, pieces: int, out: Array, x: Array, plane: int, taps: Taps) -> None:
    for layer in range(*share_of(len(out) // (2 * plane), piece, pieces)):
        here, even = layer * plane, 2 * layer * plane
        for i in range(plane):
            out[np.uintp(even + i)] += taps[1] * at(x, here + i)
        for i in range(plane):
            odd = taps[2] * at(x, here + i) + taps[0] * at(x, here + plane + i)
            out[np.uintp(even + plane + i)] += odd


class Halving:
    def __init__(self, lattice: Composite, rung: Rung) -> None:
        self._part, self._parents, self._plane = rung.part, rung.parents, lattice.strides[-1]
        self._taps = tuple(np.array(lattice.taps, np.float32))
        steps = corners(lattice.dimension - 1, 3)
        weights = np.array(self._taps)[steps].prod(axis=1)
        offsets = (steps[weights > 0] - 1) @ lattice.strides[:-1]
        self._weights = tuple(weights[weights > 0])
        self._gather, self._scatter = (tuple((self._plane + s * offsets).tolist()) for s in (1, -1))
        # The even layers alone, with a layer to spare at each end.
        size = (rung.part.stop - rung.part.start) // 2
        self._merged, self._filtered, self._coarse = np.zeros((3, size + 2 * self._plane), "f4")
        self._size, self._threads = size, threads_for(size)

    def _filter(self, x: Array, offsets: tuple[int, ...]) -> None:
        correlate(self._filtered[: self._size], np.float32(0), x, offsets, self._weights)

    def restrict(self, out: Array, x: Array, mask: Array) -> None:
        """Add the level's marked entries of `x` to the level beneath in `out`."""
        part, plane = self._part, self._plane
        marks = mask[part].view(np.uint8)
        _merge_layers(self._threads, self._merged[plane:], x[part], marks, plane, self._taps)
        self._filter(self._merged, self._gather)
        self._parents.push(out, self._filtered)

    def prolong(self, out: Array, x: Array) -> None:
        """Add the level beneath in `x` to this level in `out`."""
        self._parents.pull(self._coarse[self._plane :], x)
        self._filter(self._coarse, self._scatter)
        _add_layers(self._threads, out[self._part], self._filtered, self._plane, self._taps)
