"""Choosing the tiles to split."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import children, contains
from cutfem_vp.eb.hierarchy.partition import survey
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.cut.cutting import Kind, holds_edge

_BULK = 0.85
"""The part of the error that is marked, after Doerfler. With less, two grids share blind spots."""
_LEAST_GROWTH = 1.3
"""Two grids that are more alike than this tell nothing of the error."""


def cells_per_split(layout: Layout) -> int:
    return (2**layout.tree.dimension - 1) << layout.tree.dimension


def _fewest(layout: Layout) -> int:
    """Tiles to mark. Grading splits about as many again."""
    return int((_LEAST_GROWTH - 1) * layout.cells / cells_per_split(layout) / 2)


def is_worth_a_pass(layout: Layout, marked: int) -> bool:
    return marked > _fewest(layout)


def next_layout(
    layout: Layout, errors: Array | None, for_fields: Array, memory: float
) -> Layout | None:
    """The next grid, or None if no finer one fits in `memory`.

    There are no `errors` once the accuracy is met. The tiles `for_fields` are split too.
    """
    if errors is None:
        finer = layout.refined(for_fields)
        return finer if layout.cells < finer.cells and finer.memory <= memory else None
    mine = layout.own_leaves, errors
    keys, errors = (np.concatenate(layout.comm.allgather(each)) for each in mine)
    order = np.argsort(-errors)
    keys, errors = keys[order], errors[order]
    fewest = _fewest(layout)
    count = max(int(np.searchsorted(np.cumsum(errors), _BULK * errors.sum())), fewest)

    def split() -> Layout:
        marked = _worst(keys, errors, count)
        return _with_corners(layout.refined(np.append(marked, for_fields)), marked)

    finer = split()
    if (growth := finer.cells / layout.cells) < _LEAST_GROWTH:  # grading added less than it may
        count = int(count * (_LEAST_GROWTH - 1) / max(growth - 1, 1 / layout.cells))
        finer = split()
    while finer.memory > memory:
        if len(for_fields):
            for_fields = for_fields[:0]
        elif count > fewest:
            count = max(int(0.8 * count), fewest)
        else:
            return None
        finer = split()
    return finer if finer.cells > layout.cells else None


def _with_corners(layout: Layout, marked: Array) -> Layout:
    """In 2D, with the tiles at corners split again: halving them only halves their error."""
    if layout.tree.dimension == 3:
        return layout
    halves = children(marked, 2).ravel()
    halves = halves[contains(layout.tree.leaves[layout.kinds == Kind.CUT], halves)]
    is_corner = survey(
        layout.comm, halves, lambda keys: holds_edge(layout.problem, *layout.tree.boxes(keys))
    )
    return layout.refined(halves[is_corner]) if is_corner.any() else layout


def _worst(keys: Array, errors: Array, count: int) -> Array:
    """With any that tie with the last, so that a symmetric flow keeps a symmetric grid."""
    return keys[errors >= 0.98 * errors[min(count, len(errors) - 1)]]
