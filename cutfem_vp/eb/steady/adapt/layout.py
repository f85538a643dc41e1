"""A tree laid over the geometry: what its leaves will cost, and which rank gets each."""

from copy import copy
from functools import cached_property

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import contains, decode
from cutfem_vp.eb.hierarchy.partition import partition, survey
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.basis.grid import Grid
from cutfem_vp.eb.steady.cut.cutting import Kind, kinds_of
from cutfem_vp.eb.steady.problem.scaled import Problem

_BYTES = {2: (20, 20_000, 8_000, 6_000), 3: (40, 170_000, 32_000, 19_000)}
"""For a tile of each kind: covered, cut, in a collar, plain."""
_WORK = {2: (0.01, 8, 1.3, 1), 3: (0.01, 10, 1.6, 1)}
_SINGLE_PRECISION_CONTRAST = 2e6


def choose_precision(problem: Problem) -> np.dtype:
    """Single precision serves the tangent unless the viscosity spans too many decades."""
    viscosities, _ = problem.law()(np.array([0.0, 1.0]))
    contrast = max(viscosities[0], 1 / viscosities[0])
    return np.dtype(np.float32 if contrast < _SINGLE_PRECISION_CONTRAST else np.float64)


def tile_bytes(problem: Problem) -> Array:
    """By kind."""
    factor = problem.components / problem.dimension * (1.5 if problem.reynolds else 1)
    factor *= 1 + 0.5 * bool(problem.case.fields) + 0.4 * len(problem.case.fields)
    return (
        np.array(_BYTES[problem.dimension])
        * factor
        * (1 if choose_precision(problem) == np.float32 else 1.5)
    )


class Layout:
    """`kinds` has an entry for each of the tree's leaves. `earlier` lends those that it knows."""

    def __init__(
        self, problem: Problem, tree: Tree, comm: MPI.Intracomm, earlier: "Layout | None" = None
    ) -> None:
        self.problem, self.tree, self.comm = problem, tree, comm
        self.kinds, is_new = np.empty(len(tree.leaves), np.int8), np.ones(len(tree.leaves), bool)
        if earlier is not None:
            is_new = ~contains(earlier.tree.leaves, tree.leaves)
            self.kinds[~is_new] = earlier.kinds[
                np.searchsorted(earlier.tree.leaves, tree.leaves[~is_new])
            ]
        self.kinds[is_new] = survey(
            comm, tree.leaves[is_new], lambda keys: kinds_of(problem, *tree.boxes(keys))
        )

    @property
    def cells(self) -> int:
        """In the tiles that may hold fluid."""
        return int(np.sum(self.kinds != Kind.COVERED)) << self.tree.dimension

    @property
    def memory(self) -> float:
        """The bytes that a solve takes, over all ranks."""
        return float(np.bincount(self.kinds, minlength=len(Kind)) @ tile_bytes(self.problem))

    @cached_property
    def owners(self) -> Array:
        """Cut tiles take the time of set-up and whole ones that of a solve, so both are shared."""
        work = np.array(_WORK[self.tree.dimension])[self.kinds]
        is_whole = ~np.isin(self.kinds, [Kind.COVERED, Kind.CUT])
        return partition(self.tree, work, self.comm.size, is_whole)

    @property
    def own_leaves(self) -> Array:
        """This rank's, of those that may hold fluid."""
        return self.tree.leaves[(self.owners == self.comm.rank) & (self.kinds != Kind.COVERED)]

    def grid(self) -> Grid:
        return Grid(self.tree, self.own_leaves, self.comm)

    def regularized(self, factor: float) -> "Layout":
        """See `Problem.regularized`."""
        layout = copy(self)
        layout.problem = self.problem.regularized(factor)
        return layout

    def refined(self, marked: Array) -> "Layout":
        """With these leaves split, and the solid beside them, into which their splines reach."""
        tree = self.tree
        marked = marked[decode(marked, tree.dimension)[0] < tree.deepest]
        beside = tree.neighbours(
            marked[contains(tree.leaves[self.kinds == Kind.CUT], marked)]
        ).ravel()
        solid = beside[contains(tree.leaves[self.kinds == Kind.COVERED], beside)]
        return Layout(self.problem, tree.refined(np.append(marked, solid)), self.comm, self)
