"""Cells of a result's part, reflected and swept to fill the box.

A wedge is cut into pyramids and tetrahedra, since VTK's releases differ on the sign of its volume.
No cell is collapsed on an axis, since VTK cannot differentiate in one.
"""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.results.grids.layout import Layout

_KINDS = {  # VTK's number; the corners that span a positive volume; and the order that flips it
    (2, 3): (5, (1, 2), (0, 2, 1)),
    (2, 4): (9, (1, 3), (0, 3, 2, 1)),
    (3, 4): (10, (1, 2, 3), (0, 2, 1, 3)),
    (3, 5): (14, (1, 3, 4), (0, 3, 2, 1, 4)),
    (3, 8): (12, (1, 3, 4), (0, 3, 2, 1, 4, 7, 6, 5)),
}


def filled(
    layout: Layout, points: Array, blocks: list[Array], sectors: int
) -> tuple[Array, Array, list[tuple[int, Array]]]:
    """The points in space, their rows among all the copies' points, and cells by VTK's type."""
    placed, (layers, pairs) = layout.place(points), layout.sweep(sectors)
    everywhere = np.vstack([copy(placed) for copy in layout.copies(sectors)])
    slack, count = 1e-10 * np.ptp(points), len(points)
    on_axis, on_mirrors = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    if layout.plane and layout.is_round:
        on_axis = points[:, 0] < layout.plane.origin[layout.axes[0]] + slack
    for bit, mirror in enumerate(layout.mirrors):
        on_mirrors |= (placed[:, mirror.axis] < mirror.position + slack) << bit
    cells, has_quadrilaterals = [], any(block.shape[1] == 4 for block in blocks)
    for reflection in range(1 << len(layout.mirrors)):
        first = np.arange(count) + (reflection & ~on_mirrors) * len(layers) * count
        rows = [first + ~on_axis * layer * count for layer in range(len(layers))]
        for block in blocks:
            cells += [rows[0][block]] * (not pairs)
            for one, other in pairs:
                ends = rows[one], rows[other]
                if block.shape[1] == 3:
                    cells += _swept_triangles(block, has_quadrilaterals, *ends)
                else:
                    cells += _swept_quadrilaterals(block, on_axis, *ends)
    used = np.unique(np.concatenate([each.ravel() for each in cells]))
    typed = [_typed(np.searchsorted(used, each), everywhere[used]) for each in cells if len(each)]
    return in_space(everywhere[used]), used, typed


def _swept_quadrilaterals(
    cells: Array, on_axis: Array, here: Array, there: Array
) -> Iterator[Array]:
    """The solids between two copies, which have the same points on the axis."""
    marks = on_axis[cells]
    start = np.argmax(marks & ~np.roll(marks, 1, axis=1), axis=1)
    turned = np.take_along_axis(cells, (start[:, None] + np.arange(4)) % 4, axis=1)
    both, has_edge = np.hstack([here[turned], there[turned]]), marks.sum(axis=1) == 2
    yield both[~has_edge]
    yield from (both[has_edge][:, corners] for corners in ([3, 2, 6, 7, 0], [0, 1, 2, 6]))


def _swept_triangles(cells: Array, are_fans: bool, here: Array, there: Array) -> Iterator[Array]:
    """A fan's middle is its last corner, and its rim must stay whole to meet a hexahedron. Other
    triangles agree on their sides' diagonals by the order of their corners."""
    cells = cells if are_fans else np.sort(cells)
    both = np.hstack([here[cells], there[cells]])
    on_rim = [[0, 1, 4, 3, 2]] if are_fans else [[0, 1, 3, 2], [1, 4, 3, 2]]
    for solids in (both[:, corners] for corners in [*on_rim, [2, 5, 3, 4]]):
        is_new = ~np.tril(solids[:, :, None] == solids[:, None], -1).any(axis=2)
        for count in 4, 5:
            kept = is_new.sum(axis=1) == count
            yield solids[kept][is_new[kept]].reshape(-1, count)


def _typed(cells: Array, points: Array) -> tuple[int, Array]:
    kind, spanning, flipped = _KINDS[points.shape[1], cells.shape[1]]
    is_inverted = np.linalg.det(points[cells[:, spanning]] - points[cells[:, :1]]) < 0
    return kind, np.where(is_inverted[:, None], cells[:, flipped], cells)
