"""Streaming work on whole arrays, spread over the cores when there is enough of it."""

import ctypes
from math import prod

import numba
import numpy as np
from numba import prange
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import kernel, lane_helper, threaded_kernel
from cutfem_vp.eb.lanes import LANES

_WORTH_A_THREAD = 20_000


def pieces_for(entries: int) -> int:
    """Into how many pieces to split work on this many numbers."""
    return (
        1
        if entries < 2 * _WORTH_A_THREAD
        else min(numba.get_num_threads(), entries // _WORTH_A_THREAD)
    )


@lane_helper
def share_of(count: int, piece: int, pieces: int) -> tuple[int, int]:
    index = int(np.intp(piece))
    return count * index // pieces, count * (index + 1) // pieces


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, with room for a vector to be read past their end."""
    size = prod(shape)
    memory = np.zeros(size + 2 * LANES, dtype)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % 64 // memory.itemsize
    return memory[start : start + size].reshape(shape)


def chebyshev_step(memory: float, gain: float, *arrays: Array) -> None:
    """Given load, inverse diagonal, product, step and field: advance the last two.

    The product is cleared for the next step.
    """
    real, pieces = arrays[0].dtype.type, pieces_for(arrays[0].size)
    _chebyshev_step(pieces, real(memory), real(gain), *(array.reshape(-1) for array in arrays))


@kernel
def _relax(
    memory: float,
    gain: float,
    load: Array,
    inverse: Array,
    product: Array,
    step: Array,
    field: Array,
) -> None:
    for i in range(len(field)):
        step[i] = memory * step[i] + gain * inverse[i] * (load[i] - product[i])
        field[i] += step[i]
        product[i] = 0


@threaded_kernel
def _chebyshev_step(
    pieces: int,
    memory: float,
    gain: float,
    load: Array,
    inverse: Array,
    product: Array,
    step: Array,
    field: Array,
) -> None:
    if pieces == 1:
        _relax(memory, gain, load, inverse, product, step, field)
        return
    for piece in prange(pieces):
        a, b = share_of(len(field), piece, pieces)
        _relax(memory, gain, load[a:b], inverse[a:b], product[a:b], step[a:b], field[a:b])
