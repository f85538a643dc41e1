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


def partition(tree: Tree, work: Array, ranks: int) -> Array:
    """The rank of each leaf."""
    owners = np.zeros(len(work), np.int32)
    if ranks > 1:
        order = np.argsort(_curve_positions(tree))
        done = np.cumsum(work[order], dtype=float)
        owners[order] = np.minimum((done - work[order] / 2) * (ranks / done[-1]), ranks - 1)
    return owners


def _curve_positions(tree: Tree) -> Array:
    """The bits of each leaf's indices on the finest level, interleaved."""
    levels, indices = decode(tree.leaves, tree.dimension)
    indices <<= tree.depth - levels[:, None]
    positions = np.zeros(len(levels), np.int64)
    for bit in range(int(indices.max()).bit_length()):
        for axis in range(tree.dimension):
            positions |= (indices[:, axis] >> bit & 1) << tree.dimension * bit + axis
    return positions
