"""Arrays laid out for vector loads."""

import ctypes
from math import prod

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.lanes import LANES


def _aligned(memory: Array, shape: tuple[int, ...]) -> Array:
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % 64 // memory.itemsize
    return memory[start : start + prod(shape)].reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, with room for a vector to be read past their end."""
    return _aligned(np.zeros(prod(shape) + 2 * LANES, dtype), shape)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    return _aligned(np.empty(prod(shape) + LANES, dtype), shape)
