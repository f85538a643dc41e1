"""Dealing a tree's leaves to the ranks: runs of equal work along Morton's space-filling curve."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import decode
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.parallel import together


def survey(comm: MPI.Intracomm, keys: Array, judge: Callable[[Array], Array]) -> Array:
    """A value for each of the keys, on every rank. Each rank judges a part of them."""
    with together(comm):
        mine = judge(np.array_split(keys, comm.size)[comm.rank])
    return np.concatenate(comm.allgather(mine)) if comm.size > 1 else mine


def partition(tree: Tree, work: Array, ranks: int, groups: Array) -> Array:
    """The rank of each leaf. Every rank gets its share of each of the leaves' `groups`."""
    owners = np.zeros(len(work), np.int32)
    if ranks > 1:
        levels, indices = decode(tree.leaves, tree.dimension)
        indices = indices << tree.depth - levels[:, None]
        for members in (groups == group for group in np.unique(groups)):
            owners[members] = partition_level(indices[members], work[members], ranks)
    return owners


def partition_level(indices: Array, work: Array, ranks: int) -> Array:
    """The rank of each of some places on one level."""
    owners, order = np.zeros(len(work), np.int32), np.argsort(_curve_positions(indices))
    done = np.cumsum(work[order], dtype=float)
    owners[order] = np.minimum((done - work[order] / 2) * (ranks / done[-1]), ranks - 1)
    return owners


def _curve_positions(indices: Array) -> Array:
    """The bits of the indices, interleaved."""
    positions, dimension = np.zeros(len(indices), np.int64), indices.shape[1]
    for bit in range(int(indices.max()).bit_length()):
        for axis in range(dimension):
            positions |= (indices[:, axis] >> bit & 1) << dimension * bit + axis
    return positions
