"""One V-cycle over the nested spline spaces."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.multigrid.bottom import DirectSolver
from cutfem_vp.eb.steady.multigrid.coarsening import Coarsening, coarser_tree
from cutfem_vp.eb.steady.multigrid.smoother import Smoother
from cutfem_vp.eb.steady.multigrid.upwinding import update_upwinding, upwinded
from cutfem_vp.eb.steady.operator.cell_matrices import CellMatrices
from cutfem_vp.eb.steady.operator.stiffness import Operator


class Level(Protocol):
    load: Array
    """The local part of the right-hand side, condensed."""

    def update(self, cells: Iterable[CellMatrices], is_slight: bool = False) -> Array:
        """Follow the tangent and these matrices of its cut cells, and return the diagonal.

        After a change that `is_slight`, the coarser levels stay as they are.
        """

    def cycle(self) -> Array:
        """An approximate solution, which lasts until the next call. The load is spent."""


def multigrid(
    operator: Operator, free: Array, held: Array, stiff: Array, bottom_unknowns: int
) -> Level:
    """The finest level. The coarsest has at most `bottom_unknowns`. Faces prescribe the `held`.

    The splines of the cut cells that are marked `stiff` are smoothed together.
    """
    space = operator.space
    if space.comm.allreduce(int(np.sum(free & space.owned))) > bottom_unknowns and (
        tree := coarser_tree(space.grid.tree)
    ):
        return _Smoothed(operator, free, held, tree, stiff, bottom_unknowns)
    return DirectSolver(operator, free)


class _Smoothed:
    def __init__(
        self,
        operator: Operator,
        free: Array,
        held: Array,
        tree: Tree,
        stiff: Array,
        bottom_unknowns: int,
    ) -> None:
        self._operator = upwinded(operator)
        self._smoother = Smoother(self._operator, free, stiff)
        self._coarsening = Coarsening(self._operator, tree)
        coarse = self._coarsening.operator
        is_solved = total(coarse.space.comm, free.sum(axis=1, keepdims=True) * 1.0) > 0
        self._coarsening.restriction.multiply(
            operator.zeros() + held, moved := coarse.zeros(), odd=()
        )
        held = coarse.space.halo.combine(moved) > 0
        free = coarse.space.is_unknown & ~held & is_solved
        stiff = np.bincount(self._coarsening.parents, stiff) > 0
        self._below = multigrid(coarse, free, held, stiff, bottom_unknowns)
        self.load = self._smoother.load

    def update(self, cells: Iterable[CellMatrices], is_slight: bool = False) -> Array:
        update_upwinding(self._operator)
        if is_slight:
            self._operator.cut_matrix.fill(cells)
        else:
            self._below.update(self._coarsening.update(self._operator.cut_matrix.summing(cells)))
        return self._smoother.update()  # with bounds that are even slightly stale, it diverges

    def cycle(self) -> Array:
        smoother, below, transfers = self._smoother, self._below, self._coarsening
        self._operator.space.halo.combine(self.load)
        below.load[:] = 0
        transfers.restriction.multiply(smoother.smooth_from_zero(), below.load, factor=-1.0)
        transfers.prolongation.multiply(below.cycle(), smoother.field)
        smoother.smooth()
        return smoother.field
