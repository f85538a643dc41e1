"""Keys: a level and the indices along each axis, packed in one integer.

Sorted keys run through the levels, and within a level with x fastest. They name tiles, nodes and
splines alike.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array, lattice

_LEVEL_BIT = 57


def index_bits(dimension: int) -> int:
    return _LEVEL_BIT // dimension


def encode(levels: ArrayLike, indices: Array) -> Array:
    """`indices` has the axes last. The key is linear in them, so offsets can be added as keys."""
    keys = np.left_shift(levels, _LEVEL_BIT, dtype=np.int64)
    for axis in range(dimension := indices.shape[-1]):
        keys = keys + (indices[..., axis].astype(np.int64) << axis * index_bits(dimension))
    return keys


def decode(keys: Array, dimension: int) -> tuple[Array, Array]:
    bits = index_bits(dimension)
    return keys >> _LEVEL_BIT, keys[..., None] >> bits * np.arange(dimension) & (1 << bits) - 1


@cache
def corners(dimension: int, count: int = 2) -> Array:
    """The offsets within a cube of `count` along each axis, x varying fastest."""
    return lattice(*[np.arange(count)] * dimension)


def children(keys: Array, dimension: int) -> Array:
    """[key, child]."""
    levels, indices = decode(keys, dimension)
    return encode(levels + 1, 2 * indices)[:, None] + encode(0, corners(dimension))


def parents(keys: Array, dimension: int) -> Array:
    """A key of level 0 gets a negative one."""
    levels, indices = decode(keys, dimension)
    return encode(levels - 1, indices // 2)


def distinct(keys: Array) -> Array:
    """Sorted, and each once. It is several times quicker than `np.unique`, which hashes."""
    keys = np.sort(keys, axis=None)
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]


def contains(sorted_keys: Array, keys: Array) -> Array:
    if not len(sorted_keys):
        return np.zeros(keys.shape, bool)
    return sorted_keys[np.searchsorted(sorted_keys[:-1], keys)] == keys
