"""The one operator behind all three kinds of solve: a weighted Laplacian on a lattice.

    (A x)_i = diagonal_i x_i + sum over neighbours j of edge_ij (x_i - x_j)

Cut cells enter through the weights. Written in differences, it keeps its null space in single
precision, whatever their contrast.
"""

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import lane_helper, threaded_kernel
from cutfem_vp.eb.projection.lattice import Lattice
from cutfem_vp.eb.vectors import Offset, at

type Strides = tuple[int, ...]
type Span = tuple[int, int]


@lane_helper
def _row(
    x: Array, edges: Array, diagonal: Array, strides: Strides, i: Offset
) -> tuple[float, float]:
    """(A x)_i, and A_ii."""
    center, pivot = at(x, i), at(diagonal, i)
    product = pivot * center
    for axis in range(len(strides)):
        stride = strides[axis]
        below, above = at(edges, axis * x.size + i), at(edges, axis * x.size + i + stride)
        product += below * (center - at(x, i - stride)) + above * (center - at(x, i + stride))
        pivot += below + above
    return product, pivot


@threaded_kernel
def _apply(
    out: Array, x: Array, edges: Array, diagonal: Array, strides: Strides, span: Span, active: Array
) -> None:
    first, last = span
    for k in prange(last - first):
        i = first + np.intp(k)
        out[np.uintp(i)] = at(active, i) * _row(x, edges, diagonal, strides, i)[0]


def apply(
    lattice: Lattice, out: Array, x: Array, edges: Array, diagonal: Array, active: Array
) -> None:
    """out = A x on the `active` entries, and zero elsewhere. The ghosts of `x` must be filled."""
    out[: lattice.span[0]] = out[lattice.span[1] :] = 0.0
    _apply(out, x, edges.ravel(), diagonal, lattice.strides, lattice.span, active)


@threaded_kernel
def residual(
    out: Array, x: Array, b: Array, edges: Array, diagonal: Array, strides: Strides, span: Span
) -> None:
    first, last = span
    for k in prange(last - first):
        i = first + np.intp(k)
        out[np.uintp(i)] = at(b, i) - _row(x, edges, diagonal, strides, i)[0]


@threaded_kernel
def relax(
    out: Array,
    x: Array,
    b: Array,
    edges: Array,
    diagonal: Array,
    strides: Strides,
    span: Span,
    weight: np.float32,
) -> None:
    """One weighted Jacobi sweep. Covered entries have no pivot, and stay as they are."""
    first, last = span
    for k in prange(last - first):
        i = first + np.intp(k)
        product, pivot = _row(x, edges, diagonal, strides, i)
        change = weight * (at(b, i) - product) / pivot
        out[np.uintp(i)] = at(x, i) + (change if pivot > np.float32(1e-30) else np.float32(0))
