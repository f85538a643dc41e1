"""Threaded arithmetic on flat fields, in place."""

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper, threaded_kernel
from cutfem_vp.eb.simd.threads import share_of

type Offset = int | np.intp


@lane_helper
def at(values: Array, index: Offset) -> float:
    """An unsigned index spares the test for a negative one, which would stop vectorization."""
    return values[np.uintp(index)]


@lane_helper
def _blocks(size: int) -> int:
    """Sums go by blocks, so that their rounding does not depend on the threads that take part."""
    return min(size // 512 + 1, 1024)


@lane_helper
def _total(parts: Array) -> float:
    total = 0.0
    for part in parts:
        total += part
    return total


@threaded_kernel
def _combine(out: Array, a: float, x: Array, b: float, y: Array) -> float:
    squares = np.empty(_blocks(out.size))
    for block in prange(squares.size):
        square = 0.0
        for i in range(*share_of(out.size, block, squares.size)):
            value = a * at(x, i) + b * at(y, i)
            out[np.uintp(i)] = value
            square += value * value
        squares[block] = square
    return _total(squares)


@threaded_kernel
def _multiply(out: Array, x: Array, y: Array, factor: float) -> None:
    for i in prange(out.size):
        out[i] = factor * x[i] * y[i]


@threaded_kernel
def _clear(out: Array) -> None:
    for i in prange(out.size):
        out[i] = 0


def clear(out: Array) -> None:
    _clear(out.ravel())


@threaded_kernel
def invert(out: Array, x: Array) -> None:
    """out = 1 / x, and zero where x is: in covered cells."""
    for i in prange(out.size):
        out[i] = 1 / x[i] if x[i] != 0 else 0.0


@threaded_kernel
def _dot(x: Array, y: Array) -> float:
    totals = np.empty(_blocks(x.size))
    for block in prange(totals.size):
        total = 0.0
        for i in range(*share_of(x.size, block, totals.size)):
            total += at(x, i) * at(y, i)
        totals[block] = total
    return _total(totals)


def combine(out: Array, a: float, x: Array, b: float, y: Array) -> float:
    """out = a x + b y. Returns this rank's sum of its squares."""
    return _combine(out.ravel(), float(a), x.ravel(), float(b), y.ravel())


def add(out: Array, x: Array, factor: float = 1.0) -> float:
    """out += factor x. Returns this rank's sum of its squares."""
    return combine(out, 1.0, out, factor, x)


def assign(out: Array, x: Array, factor: float = 1.0) -> None:
    combine(out, factor, x, 0.0, x)


def multiply(out: Array, x: Array, y: Array, factor: float = 1.0) -> None:
    """out = factor x y, entry by entry; a scalar field `y` multiplies each component of `x`."""
    if x.ndim == y.ndim:
        _multiply(out.ravel(), x.ravel(), y.ravel(), float(factor))
    else:
        for target, component in zip(out, x, strict=True):
            _multiply(target, component, y, float(factor))


def dot(x: Array, y: Array) -> float:
    """This rank's share."""
    return _dot(x.ravel(), y.ravel())


@threaded_kernel
def add_flux_divergence(out: Array, weight: Array, value: Array, stride: int, scale: float) -> None:
    """Add the difference of weight x value between each cell's two faces along one axis."""
    for k in prange(out.size - stride):
        above = np.intp(k) + stride
        out[k] += scale * (at(weight, above) * at(value, above) - weight[k] * value[k])
