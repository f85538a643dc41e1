"""The one operator behind all three kinds of solve: a weighted Laplacian on a lattice.

    (A x)_i = diagonal_i x_i + sum over neighbours j of edge_ij (x_i - x_j)

Cut cells enter through the weights. Written in differences, it keeps its null space in single
precision, whatever their contrast.

Coefficients are over half of the bytes that a product reads, and away from walls they often repeat.
So each row of the lattice reads them from an earlier row that has the same, and is still in cache.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.storage import Storage
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, Lanes, Packed, get_first, set_first, sliding, total, zero
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for

type Stencil = tuple[Array, Array, tuple[int, ...], tuple[int, int, int], Array]
"""The edges, the diagonal, the strides, the span with the length of a row, and where each row's
coefficients start."""


class Laplacian:
    """The operator A, or its `part` of one level. Call `refresh` after changing coefficients, and
    fill the ghosts of `x`.
    """

    def __init__(
        self, lattice: Storage, edges: Array, diagonal: Array, part: slice | None = None
    ) -> None:
        self._lattice, self._span = lattice, lattice.span
        if part is not None:
            self._span = part.start + lattice.strides[-1], part.stop - lattice.strides[-1]
        rows = *self._span, lattice.row_length
        self._stencil = edges, diagonal, lattice.strides, rows, np.arange(*rows)
        self._threads = threads_for((self._span[1] - self._span[0]) / 2)

    def refresh(self) -> "Laplacian":
        """Find the rows that repeat. Until it is first called, none is taken to."""
        _find_repeats(self._threads, self._stencil)
        return self

    def apply(self, out: Array, x: Array, active: Array) -> None:
        """out = A x on the `active` entries, and zero elsewhere."""
        out[: self._span[0]] = out[self._span[1] :] = 0.0
        _apply(self._threads, self._stencil, x, active.view(np.uint8), out)
        self._lattice.join_levels(out, self._stencil[0], x)

    def residual(self, out: Array, x: Array, b: Array) -> None:
        _relax(self._threads, self._stencil, x, b, np.float32(0), out)

    def relax(self, out: Array, x: Array, b: Array, weight: np.float32) -> None:
        """One weighted Jacobi sweep. Covered entries have no pivot, and stay as they are."""
        _relax(self._threads, self._stencil, x, b, weight, out)


@lane_helper
def _row(stencil: Stencil, row: int) -> tuple[int, int]:
    """A row's first index and its length."""
    first, last, length = stencil[3]
    start = first + row * length
    return start, min(length, last - start)


@lane_helper
def _product(stencil: Stencil, x: Packed, i: int, at: int, count: int) -> tuple[Lanes, Lanes]:
    """(A x)_i and A_ii for so many entries, with the coefficients found `at` another index."""
    edges, diagonal, strides = sliding(stencil[0], x), sliding(stencil[1], x), stencil[2]
    center, pivot = get_first(x, i, count), get_first(diagonal, at, count)
    product = pivot * center
    for axis in range(len(strides)):
        stride = strides[axis]
        below, above = (
            get_first(edges, (axis, at), count),
            get_first(edges, (axis, at + stride), count),
        )
        product += below * (center - get_first(x, i - stride, count))
        product += above * (center - get_first(x, i + stride, count))
        pivot += below + above
    return product, pivot


@lane_helper
def _apply_some(
    stencil: Stencil, x: Array, active: Array, out: Array, i: int, at: int, count: int
) -> None:
    product, _ = _product(stencil, sliding(x, x), i, at, count)
    set_first(sliding(out, x), i, count, product * get_first(sliding(active, x), i, count))


@spread
def _apply(piece: int, pieces: int, stencil: Stencil, x: Array, active: Array, out: Array) -> None:
    for row in range(*share_of(len(stencil[4]), piece, pieces)):
        (start, length), at = _row(stencil, row), stencil[4][row]
        whole = length - length % LANES  # masks are slow on some processors
        for step in range(0, whole, LANES):
            _apply_some(stencil, x, active, out, start + step, at + step, LANES)
        if whole < length:
            _apply_some(stencil, x, active, out, start + whole, at + whole, length - whole)


@lane_helper
def _relax_some(
    stencil: Stencil, x: Array, b: Array, weight: float, out: Array, i: int, at: int, count: int
) -> None:
    product, pivot = _product(stencil, sliding(x, x), i, at, count)
    value = get_first(sliding(b, x), i, count) - product
    if weight:
        change = (pivot > 1e-30) * weight * value / max(pivot, 1e-30)
        value = get_first(sliding(x, x), i, count) + change
    set_first(sliding(out, x), i, count, value)


@spread
def _relax(
    piece: int, pieces: int, stencil: Stencil, x: Array, b: Array, weight: float, out: Array
) -> None:
    """A Jacobi sweep; or with a weight of zero, the residual."""
    for row in range(*share_of(len(stencil[4]), piece, pieces)):
        (start, length), at = _row(stencil, row), stencil[4][row]
        whole = length - length % LANES
        for step in range(0, whole, LANES):
            _relax_some(stencil, x, b, weight, out, start + step, at + step, LANES)
        if whole < length:
            _relax_some(stencil, x, b, weight, out, start + whole, at + whole, length - whole)


@lane_helper
def _is_same(values: Packed, start: int, other: int, length: int) -> bool:
    differences = zero(values)
    for step in range(0, length, LANES):
        mine = get_first(values, start + step, length - step)
        theirs = get_first(values, other + step, length - step)
        differences += (mine > theirs) + (theirs > mine) + 0 * mine  # which keeps a NaN
    return total(differences) == 0


@lane_helper
def _repeats(stencil: Stencil, row: int, other: int) -> bool:
    (start, length), (edges, diagonal, strides, _, _) = _row(stencil, row), stencil
    same = _is_same(sliding(diagonal, diagonal), start, other, length)
    for axis in range(len(strides)):
        for shift in (0, strides[axis]):
            along = sliding(edges, edges)[axis]
            same = same and _is_same(along, start + shift, other + shift, length)
    return same


@spread
def _find_repeats(piece: int, pieces: int, stencil: Stencil) -> None:
    """Try the coefficients of the row before, then those of the row one plane before."""
    strides, starts = stencil[2], stencil[4]
    first, last = share_of(len(starts), piece, pieces)
    for row in range(first, last):
        starts[row] = _row(stencil, row)[0]
        for earlier in (row - 1, row - max(strides[-1] // stencil[3][2], 1)):
            if earlier >= first and _repeats(stencil, row, starts[earlier]):
                starts[row] = starts[earlier]
                break
