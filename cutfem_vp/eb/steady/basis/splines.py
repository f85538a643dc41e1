"""B-splines on one axis.

Cell i carries the quadratic splines i, i + 1 and i + 2; tile i carries the linear ones, or *hats*,
i and i + 1. Knots are repeated at a face.
"""

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.tree import Tree


def greville(tree: Tree, degree: int, axis: int, levels: ArrayLike, indices: Array) -> Array:
    """The Greville abscissae: a linear function's coefficients are its values there."""
    if degree == 1:
        return tree.edge(axis, levels, 2 * indices)
    return (tree.edge(axis, levels, indices - 1) + tree.edge(axis, levels, indices)) / 2


def tile_polynomials(knots: Array) -> Array:
    """[tile, cell, derivative, spline, power], from each tile's edges with two more at each end.

    The variable runs from 0 to 1 across the tile.
    """
    width = knots[:, 4, None] - knots[:, 2, None]
    scaled = np.lib.stride_tricks.sliding_window_view(
        (knots - knots[:, 2, None]) / width, 6, axis=1
    )
    before, start, end, after = (scaled[..., at, None] for at in range(1, 5))

    def square(root: Array) -> Array:
        return np.concatenate([root**2, -2 * root, np.ones_like(root)], axis=-1)

    falling = square(end) / ((end - start) * (end - before))
    rising = square(start) / ((end - start) * (after - start))
    values = np.stack([falling, [1, 0, 0] - falling - rising, rising], axis=2)
    slopes = values @ np.diag([1.0, 2.0], k=-1) / width[..., None, None]
    return np.stack([values, slopes], axis=2)


def values_at(polynomials: Array, places: Array) -> Array:
    """Polynomials [..., power] at places that broadcast against their other axes."""
    return polynomials[..., 0] + places * (polynomials[..., 1] + places * polynomials[..., 2])


def cell_refinement(coarse: Array, inner_knots: Array) -> Array:
    """Knot insertion: [cell, fine spline, coarse spline], from the coarse polynomials.

    A coefficient is the polynomial's blossom at the spline's two inner knots, of which a cell's
    three splines have four in all.
    """
    first, second = inner_knots[:, :-1], inner_knots[:, 1:]
    blossoms = np.stack([np.ones_like(first), (first + second) / 2, first * second], axis=-1)
    matrices = blossoms @ coarse.mT
    return np.where(abs(matrices) < 1e-12, 0.0, matrices)
