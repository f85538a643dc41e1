"""The grid of the next step: finer where the last flow erred, coarser where it has calmed, and
carried along with the bodies."""

from collections.abc import Callable

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import contains, corners, decode, distinct, encode, parents
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.cut.cutting import Kind

_ABOVE_MEAN = 3.0
"""Halving spreads the tiles' errors over a wide range, whose mean is this far under its top."""
_MERGED = 32.0
"""Merging a family multiplies its error by up to 16, and it must not be split again at once."""
_SAVING, _CELLS_OF_A_REGRID = 0.3, 300
"""A coarser grid must save this part of the cells, and so many more."""
_BULK = 0.6, 0.85
"""The least and the greatest part of the error that is marked in a grid that errs too much."""


class Wishes:
    """What a layout's `errors` ask for: those of its own leaves, as parts of what is allowed.

    No grid is coarser than the `first`.
    """

    def __init__(self, layout: Layout, errors: Array, first: Tree) -> None:
        mine = layout.own_leaves, errors
        keys, errors = (np.concatenate(layout.comm.allgather(each)) for each in mine)
        self.tree = tree = layout.tree
        self.excess, most = float(errors.sum()), _ABOVE_MEAN / len(keys)
        if self.excess > 1:
            falling, bulk = -np.sort(-errors), np.clip(1 - 0.5 / self.excess, *_BULK)
            most = falling[np.searchsorted(np.cumsum(falling), bulk * self.excess)]
        self.splits = keys[_are_over(errors, most)]
        families, which = np.unique(parents(keys, tree.dimension), return_inverse=True)
        is_busy = _are_over(
            _MERGED * np.bincount(which, errors), min(most, _ABOVE_MEAN / len(keys))
        )
        grandparents = parents(families, tree.dimension)
        kept = np.concatenate([self.splits, families[is_busy], grandparents])
        self._kept = distinct(kept[kept >= 0])
        lasting = first.refined(self._kept)
        saved = (len(tree.leaves) - len(lasting.leaves)) << tree.dimension
        self.is_worth_coarsening = saved > _SAVING * layout.cells + _CELLS_OF_A_REGRID

    def layout(self, first: Layout, carry: Callable[[Array], Array] | None = None) -> Layout:
        """A first layout refined as they wish. `carry` takes points to their new places."""
        tree, wanted = self.tree, self._kept
        if carry is not None:
            lower, widths = tree.boxes(wanted)
            within = lower[:, None] + widths[:, None] * (0.25 + corners(tree.dimension) / 2)
            levels = np.repeat(decode(wanted, tree.dimension)[0], within.shape[1])
            wanted = _holding(tree, carry(within.reshape(-1, tree.dimension)), levels)
        wanted, layout = lattice_of(tree).refined(wanted).split, first
        while True:
            leaves = layout.tree.leaves[layout.kinds != Kind.COVERED]
            finer = layout.refined(leaves[contains(wanted, leaves)])
            if len(finer.tree.split) == len(layout.tree.split):
                return layout
            layout = finer


def _are_over(errors: Array, level: float) -> Array:
    """Or a little under it, down to the widest gap: a symmetric flow must keep a symmetric grid."""
    near = np.sort([level / 2, *errors[(errors > level / 2) & (errors < level)], level])
    return errors > near[np.argmax(near[1:] / near[:-1])]


def lattice_of(tree: Tree) -> Tree:
    return Tree(tree.edges, tree.periodic)


def _holding(tree: Tree, points: Array, levels: Array) -> Array:
    """The keys of the tiles on these levels that hold the points."""
    cells = [
        np.interp(x, line, range(len(line))) for x, line in zip(points.T, tree.edges, strict=True)
    ]
    indices = (np.transpose(cells) * 2.0 ** (levels[:, None] - 1)).astype(int)
    return encode(levels, np.minimum(indices, (tree.tiles << levels[:, None]) - 1))
