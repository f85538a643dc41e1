"""Cells of a result's part, reflected and swept to fill the box. Those on an axis are true wedges,
pyramids and tetrahedra, since VTK cannot differentiate in a collapsed cell."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.results.grids.layout import Layout

_KINDS = {  # VTK's number; the corners that span a positive volume; and the order that flips it
    (2, 3): (5, (1, 2), (0, 2, 1)),
    (2, 4): (9, (1, 3), (0, 3, 2, 1)),
    (3, 4): (10, (1, 2, 3), (0, 2, 1, 3)),
    (3, 5): (14, (1, 3, 4), (0, 3, 2, 1, 4)),
    (3, 6): (13, (2, 1, 3), (0, 2, 1, 3, 5, 4)),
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
    cells = []
    for reflection in range(1 << len(layout.mirrors)):
        first = np.arange(count) + (reflection & ~on_mirrors) * len(layers) * count
        rows = [first + ~on_axis * layer * count for layer in range(len(layers))]
        for block in blocks:
            cells += [rows[0][block]] * (not pairs)
            for one, other in pairs:
                cells += _swept(block, on_axis, rows[one], rows[other])
    used = np.unique(np.concatenate([each.ravel() for each in cells]))
    typed = [_typed(np.searchsorted(used, each), everywhere[used]) for each in cells if len(each)]
    return in_space(everywhere[used]), used, typed


def _swept(polygons: Array, on_axis: Array, here: Array, there: Array) -> Iterator[Array]:
    """The solids between two copies of polygons, which have the same points on the axis."""
    width, marks = polygons.shape[1], on_axis[polygons]
    start = np.argmax(marks & ~np.roll(marks, 1, axis=1), axis=1)
    turned = np.take_along_axis(polygons, (start[:, None] + np.arange(width)) % width, axis=1)
    both = np.hstack([here[turned], there[turned]])
    corners = {(3, 1): (1, 2, 5, 4, 0), (3, 2): (0, 1, 2, 5), (4, 2): (0, 3, 7, 1, 2, 6)}
    for count in np.unique(marks.sum(axis=1)):
        yield both[marks.sum(axis=1) == count][:, corners.get((width, count), slice(None))]


def _typed(cells: Array, points: Array) -> tuple[int, Array]:
    kind, spanning, flipped = _KINDS[points.shape[1], cells.shape[1]]
    is_inverted = np.linalg.det(points[cells[:, spanning]] - points[cells[:, :1]]) < 0
    return kind, np.where(is_inverted[:, None], cells[:, flipped], cells)
