"""Lattices, given by their lines, and the batches that keep the memory for a grid bounded."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array, lattice

type Lines = tuple[Array, ...]

SLAB_POINTS = 200_000


def slabs(count: int, points_each: int = 1) -> Iterator[Array]:
    """The numbers up to `count`, as many at a time as make a slab of points."""
    size = max(1, SLAB_POINTS // points_each)
    for start in range(0, count, size):
        yield np.arange(start, min(start + size, count))


def along(line: Array, indices: Array) -> Array:
    """Coordinates at indices into a line, which may be fractions."""
    return np.interp(indices, np.arange(len(line)), line)


def refined(lines: Lines, parts: int) -> Lines:
    """The lattice with each cell cut into `parts` along each axis."""
    return tuple(along(line, np.arange((len(line) - 1) * parts + 1) / parts) for line in lines)


def midpoints(lines: Lines) -> Lines:
    return tuple((line[1:] + line[:-1]) / 2 for line in lines)


def offsets(count: int, dimension: int) -> Array:
    """The indices of a block with `count` along each axis, x fastest. Two give a cell's corners."""
    return lattice(*[np.arange(count)] * dimension)


def ravel(indices: Array, shape: Array) -> Array:
    """The number of each row of indices, x fastest."""
    return np.ravel_multi_index(tuple(indices.T), tuple(shape), order="F")


def unravel(numbers: Array, shape: Array) -> Array:
    return np.stack(np.unravel_index(numbers, tuple(shape), order="F"), axis=-1)
