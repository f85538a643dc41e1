"""Second-order interpolation between a level and the one beneath it.

A fine cell takes its parent's value, plus a quarter of the parent's slope along each axis. The
children then have their parent's mean, so it is conservative. A fine node is multilinear.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.hierarchy.transfer import Transfer
from cutfem_vp.eb.projection.grid.bricks import Bricks

type Stencil = tuple[Array, Array]
"""Addresses and their weights, a row for each entry that is found from them."""


def shape_factors(corners: Array, points: Array) -> Array:
    """[point, corner, axis]: the factors of each corner's multilinear shape function."""
    return np.where(corners, points[:, None], 1 - points[:, None])


def from_children(bricks: Bricks, level: int, indices: Array) -> Stencil:
    steps = corners(bricks.dimension)
    addresses = bricks.address(level + 1, 2 * indices)[:, None] + steps @ bricks.strides
    return addresses, np.full(addresses.shape, 1 / len(steps))


def from_parent(bricks: Bricks, level: int, indices: Array) -> Stencil:
    """The parent, its neighbours below along each axis, and those above.

    At a face of the box the parent stands in for a neighbour, and the slope is one-sided.
    """
    steps = np.eye(bricks.dimension, dtype=int)
    around = (indices >> 1)[:, None] + np.vstack([0 * steps[0], -steps, steps])
    addresses = bricks.address(level - 1, around)
    below, above = np.split(addresses[:, 1:] >= 0, 2, axis=1)
    shares = (indices % 2 - 0.5) / 2 / (1.0 * below + above)
    weights = np.hstack([np.ones((len(indices), 1)), -shares, shares])
    return np.where(addresses < 0, addresses[:, :1], addresses), weights


def from_coarse_nodes(bricks: Bricks, level: int, indices: Array) -> Stencil:
    steps = corners(bricks.dimension)
    weights = shape_factors(steps, indices % 2 / 2).prod(axis=2)
    return bricks.node_address(level - 1, (indices[:, None] + steps) >> 1), weights


class BoundedInterpolation:
    """Collective. `from_parent` with minmod's slopes, which make no new extremum."""

    def __init__(self, bricks: Bricks, entries: Array, stencil: Stencil) -> None:
        addresses, weights = stencil
        self._entries, self._shape = entries, addresses.shape
        self._shares = np.sign(weights[:, 1 + bricks.dimension :]) / 4
        self._fetch = Transfer(bricks.comm, np.arange(addresses.size), addresses.ravel())

    def __call__(self, values: Array) -> None:
        self._fetch.pull(around := np.empty(self._shape).ravel(), values)
        parent, others = np.split(around.reshape(self._shape), [1], axis=1)
        fall, rise = np.split(others - parent, 2, axis=1)
        slopes = np.clip(rise, np.minimum(-fall, 0), np.maximum(-fall, 0))
        values[self._entries] = parent[:, 0] + np.sum(self._shares * slopes, axis=1)
