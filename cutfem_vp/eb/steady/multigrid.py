"""One V-cycle over the nested spline spaces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Protocol

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.eb.steady.bottom import DirectSolver
from cutfem_vp.eb.steady.coarsening import Coarsening, coarser_space
from cutfem_vp.eb.steady.gathering import Gathering
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.smoother import Smoother
from cutfem_vp.eb.steady.spaces import VelocitySpace
from cutfem_vp.eb.steady.upwinding import update_upwinding, upwinded

_WIDEST_MERGED = 2.5
"""Cells up to this many times as wide as a level's finest are merged on the next."""
_GATHERED_UNKNOWNS = 4000
"""Every rank works through a grid this small sooner than they could exchange its halos."""


def unheld(space: VelocitySpace, faces: Sequence[Face]) -> Array:
    """Marks the coefficients that no face prescribes."""
    free = np.zeros(space.shape, bool)
    free[..., : space.extents[2]] = True
    for face in faces:
        if layer := space.face(face.axis, face.side):
            free[layer][np.array(face.held)] = False
    return free


class Level(Protocol):
    load: Array
    """This rank's share of the right-hand side."""

    def update(self) -> Array:
        """Follow the operator, and return its diagonal."""

    def cycle(self) -> Array:
        """An approximate solution, which lasts until the next call. The load is spent."""


@dataclass(frozen=True)
class _Plan:
    faces: Sequence[Face]
    bottom_unknowns: int
    widest: float
    """How wide a cell could be merged for this level."""

    def coarsen(self, space: VelocitySpace) -> tuple[VelocitySpace, "_Plan"] | None:
        """None if the grid is small enough, or if the ranks cannot coarsen it."""
        widest, extent = self.widest, max(line[-1] - line[0] for line in space.edges)
        while _unknowns(space) > self.bottom_unknowns and widest < 2 * extent:
            widest *= 2
            coarse = coarser_space(space, widest)
            if prod(coarse.decomposition.cells) < 0.7 * prod(space.decomposition.cells):
                return coarse, replace(self, widest=widest)
        return None


def _unknowns(space: VelocitySpace) -> int:
    return space.dimension * prod(count + 2 for count in space.decomposition.cells)


def multigrid(
    operator: Operator, free: Array, faces: Sequence[Face], bottom_unknowns: int
) -> Level:
    """The finest level. The coarsest has at most `bottom_unknowns`."""
    plan = _Plan(faces, bottom_unknowns, _WIDEST_MERGED * operator.space.finest)
    if below := plan.coarsen(operator.space):
        return _Smoothed(operator, free, *below)
    return _Unsmoothed(operator, free, plan)


def _coarse_level(operator: Operator, free: Array, plan: _Plan) -> Level:
    space = operator.space
    below = plan.coarsen(space)
    if space.comm.size == 1:
        return _Smoothed(operator, free, *below) if below else DirectSolver(operator, free)
    thin = any(len(cuts) > 2 and np.diff(cuts).min() < 4 for cuts in space.decomposition.cuts)
    if below and not thin and _unknowns(space) > _GATHERED_UNKNOWNS:
        return _Smoothed(operator, free, *below)
    return _Gathered(operator, free, plan)


class _Smoothed:
    def __init__(self, operator: Operator, free: Array, coarse: VelocitySpace, plan: _Plan) -> None:
        self._operator = upwinded(operator)
        self._smoother = Smoother(self._operator, free)
        self._coarsening = Coarsening(self._operator, coarse)
        self._below = _coarse_level(self._coarsening.operator, unheld(coarse, plan.faces), plan)
        self.load = self._smoother.load

    def update(self) -> Array:
        update_upwinding(self._operator)
        self._coarsening.update()
        self._below.update()
        return self._smoother.update()

    def cycle(self) -> Array:
        smoother, below = self._smoother, self._below
        self._operator.space.add_overlaps(self.load)
        below.load[:] = 0
        self._coarsening.restrict_defect(smoother.smooth_from_zero(), below.load)
        self._coarsening.prolong(below.cycle(), smoother.field)
        smoother.smooth()
        return smoother.field


class _Unsmoothed:
    """A finest grid that is not coarsened: it only takes a coarse grid's form of tangent."""

    def __init__(self, operator: Operator, free: Array, plan: _Plan) -> None:
        self._coarsening = Coarsening(operator, operator.space)
        self._below = _coarse_level(self._coarsening.operator, free, plan)
        self.load, self.cycle = self._below.load, self._below.cycle

    def update(self) -> Array:
        self._coarsening.update()
        return self._below.update()


class _Gathered:
    def __init__(self, operator: Operator, free: Array, plan: _Plan) -> None:
        self._gathering = gathering = Gathering(operator)
        counts = gathering.operator.space.zeros()
        gathering.sum_shares(operator.space.keep_owned(free.astype(float)), counts)
        everywhere = gathering.operator.space.add_overlaps(counts) > 0
        self._whole = _coarse_level(gathering.operator, everywhere, plan)
        self.load = operator.space.zeros(operator.dtype)

    def update(self) -> Array:
        self._gathering.update()
        return self._gathering.own_part(self._whole.update())

    def cycle(self) -> Array:
        self._gathering.sum_shares(self.load, self._whole.load)
        return self._gathering.own_part(self._whole.cycle())
