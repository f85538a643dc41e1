"""Lattices, given by their lines, and taken a slab at a time so that memory stays bounded."""

from collections.abc import Iterator
from functools import reduce
from math import prod

import numpy as np

from cutfem_vp.arrays import Array, lattice

type Lines = tuple[Array, ...]

SLAB_POINTS = 200_000


def refined(lines: Lines, parts: int) -> Lines:
    """The lattice with each cell cut into `parts` along each axis."""
    return tuple(
        np.interp(np.arange((len(line) - 1) * parts + 1) / parts, np.arange(len(line)), line)
        for line in lines
    )


def midpoints(lines: Lines) -> Lines:
    return tuple((line[1:] + line[:-1]) / 2 for line in lines)


def counts(lines: Lines) -> tuple[int, ...]:
    """The shape of an array over `lattice(*lines)`: the last axis comes first."""
    return tuple(len(line) for line in reversed(lines))


def layers_per_slab(lines: Lines) -> int:
    return max(1, SLAB_POINTS // prod(len(line) for line in lines[:-1]))


def slabs(lines: Lines) -> Iterator[tuple[int, Lines]]:
    """Layers of cells along the last axis, each slab with the index of its first line."""
    layers = layers_per_slab(lines)
    for first in range(0, len(lines[-1]) - 1, layers):
        yield first, (*lines[:-1], lines[-1][first : first + layers + 1])


def cells(lines: Lines) -> tuple[Array, Array]:
    """The centres and the widths of the cells, one a row."""
    return lattice(*midpoints(lines)), lattice(*map(np.diff, lines))


def corner_offsets(dimension: int) -> Array:
    """From a cell's lowest corner to each of its corners, in steps along each axis."""
    return lattice(*[np.arange(2)] * dimension)


def at_any_corner(flags: Array, lines: Lines) -> Array:
    """For each cell, whether any of its corners has its flag set."""

    def across(values: Array, axis: int) -> Array:
        return np.delete(values, 0, axis) | np.delete(values, -1, axis)

    return reduce(across, range(len(lines)), flags.reshape(counts(lines))).ravel()


def locate(lines: Lines, points: Array) -> tuple[Array, Array]:
    """The indices and the widths of the cell that holds each point, or of the nearest cell."""
    indices = [
        np.searchsorted(line[1:-1], x, side="right")
        for line, x in zip(lines, points.T, strict=True)
    ]
    widths = [np.diff(line)[index] for line, index in zip(lines, indices, strict=True)]
    return np.stack(indices, axis=-1), np.stack(widths, axis=-1)
