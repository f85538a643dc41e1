"""Nested dissection of a plane (George): an order of elimination that fills in little.

A line parts the unknowns whose supports it misses into two sets that do not couple. Each set is
eliminated in the same way, and then those on the line. A *front* is a dense matrix over a set of
such *pivots*, and over the later unknowns that they reach.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import distinct

_LEAF = 96
"""So few unknowns are eliminated together."""


class Fronts(NamedTuple):
    """In the order of elimination, in which the unknowns are numbered too."""

    pivots: Array
    """How many each has."""
    children: Array
    """How many of the last unfinished fronts it takes over."""
    starts: Array
    """Its first place among the `unknowns`, and one past the last front's."""
    unknowns: Array
    """Each one's in rising order, so its pivots first."""


def dissect(touches: sparse.csr_array, boxes: Array, is_late: Array) -> tuple[Array, Fronts]:
    """The unknowns in their order, and the fronts. Among pivots, those that are late come last.

    `touches` is [tile, unknown], and not negative. `boxes` is [end, axis, tile], in integers.
    """
    by_unknown = touches.tocsc()
    ends = boxes[..., by_unknown.indices]
    firsts = by_unknown.indptr[:-1].clip(max=by_unknown.nnz - 1)  # one with no tile takes any
    supports = np.minimum.reduceat(ends[0], firsts, 1), np.maximum.reduceat(ends[1], firsts, 1)
    lines = np.unique(supports, return_inverse=True)[1].reshape(2, 2, -1)
    early_first = np.argsort(is_late, kind="stable")
    groups, children = zip(*_parted(early_first, lines[..., early_first]), strict=True)
    order, stops = np.concatenate(groups), np.cumsum([0, *map(len, groups)])

    members = sparse.csr_array((np.ones(len(order)), order, stops))
    reached = members @ by_unknown.T @ touches + members
    numbers, fronts, unfinished = np.argsort(order)[reached.indices], [], list[Array]()
    for front, count in enumerate(children):
        own = numbers[reached.indptr[front] : reached.indptr[front + 1]]
        unknowns = distinct(np.concatenate([own, *(unfinished.pop() for _ in range(count))]))
        fronts.append(unknowns[unknowns.searchsorted(stops[front]) :])
        unfinished.append(fronts[-1])
    starts = np.cumsum([0, *map(len, fronts)])
    return order, Fronts(np.diff(stops), np.array(children), starts, np.concatenate(fronts))


def _parted(unknowns: Array, supports: Array) -> Iterator[tuple[Array, int]]:
    """Each front's pivots and its number of children. `supports` is [end, axis, unknown]."""
    if len(unknowns) > _LEAF:
        cost, line, axis = min((*_best_line(*supports[:, axis]), axis) for axis in range(2))
        if cost < np.inf:
            below, above = supports[1, axis] <= line, supports[0, axis] >= line
            for side in below, above:
                yield from _parted(unknowns[side], supports.compress(side, axis=2))
            yield unknowns[~(below | above)], 2
            return
    yield unknowns, 0


def _best_line(lower: Array, upper: Array) -> tuple[float, int]:
    """Its cost, which is the unknowns on it over the product of those on its sides; and itself."""
    below = np.bincount(upper).cumsum()
    above = np.bincount(lower, minlength=len(below))[::-1].cumsum()[::-1]
    parted = below * above
    costs = np.where(parted, (len(lower) - below - above) / np.maximum(parted, 1), np.inf)
    return costs[line := int(costs.argmin())], line
