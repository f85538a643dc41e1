"""Grids about as fine as the mesh: a lattice for files and pictures, and a tree for integrals."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.planes import Plane
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE, Frame
from cutfem_vp.results.flow import Cells
from cutfem_vp.results.grids.tree import Tree

_BINS = 512
_MOST_POINTS = 2_000_000


def lattice_lines(space: TaylorHood) -> tuple[Array, ...]:
    """Cell edges along each of the case's axes, over the upper side of the mirrors."""
    frame, case = space.frame, space.frame.case
    region = case.region(frame.mirrors)
    corners = frame.to_case(space.nodes[space.cell_nodes[:, : len(space.reference.corners)]])
    low, high = corners.min(axis=1), corners.max(axis=1)
    # A quadratic cell holds two lattice cells each way, and the mean hides the smallest cells.
    sizes = np.max(high - low, axis=1) / 3
    slack = NEGLIGIBLE * frame.length
    if frame.is_axisymmetric:
        across, radii = frame.basis[1] == 0, (high - frame.origin) @ frame.basis[0]
        low[:, across] = frame.origin[across] - radii[:, None]
        high[:, across] = frame.origin[across] + radii[:, None]

    densities = []
    for axis, (start, end) in enumerate(zip(region.lower, region.upper, strict=True)):
        edges = np.linspace(start, end, _BINS + 1)
        first = np.clip(np.searchsorted(edges, low[:, axis] + slack) - 1, 0, _BINS - 1)
        beyond = np.clip(np.searchsorted(edges, high[:, axis] - slack), first + 1, _BINS)
        # The harmonic mean of the sizes of the cells that cross each bin.
        count, inverse = (
            space.comm.allreduce(
                np.cumsum(
                    np.bincount(first, each, _BINS + 1) - np.bincount(beyond, each, _BINS + 1)
                )
            )[:-1]
            for each in (np.ones_like(sizes), 1 / sizes)
        )
        coarsest = (end - start) / 8
        finest = np.where(
            count > 0, count / np.maximum(inverse, count / coarsest + 1e-300), coarsest
        )
        if frame.form == "section" and axis not in frame.mesh_axes:
            finest = np.full(_BINS, (end - start) / 2)
        densities.append((edges, np.append(0, np.cumsum(np.diff(edges) / finest))))
    whole = np.prod([counts[-1] for _, counts in densities]) * 2 ** len(frame.mirrors)
    thinning = min(1.0, (_MOST_POINTS / whole) ** (1 / case.dimension))
    return tuple(
        np.interp(np.linspace(0, counts[-1], int(thinning * counts[-1]) + 2), counts, edges)
        for edges, counts in densities
    )


def plane_of(frame: Frame) -> Plane | None:
    if frame.form == "axisymmetric":
        return Plane(frame.form, frame.mesh_axes[1], frame.origin)
    if frame.form == "section":
        return Plane(frame.form, int(frame.components[2].argmax()), frame.origin)
    return None


def tree_around(frame: Frame, centroids: Array) -> Cells:
    """Boxes over the mesh, halved until none holds the centroids of over a few cells."""
    plane, region = plane_of(frame), frame.case.region(frame.mirrors)
    axes = plane.along if plane else frame.mesh_axes
    lower, upper = region.lower[axes], region.upper[axes]
    if plane and frame.is_axisymmetric:
        lower[0] = plane.origin[axes[0]]
        upper[0] = min(lower[0] + frame.length * frame.widths[0], upper[0])
    counts = np.rint(np.minimum(4 * (upper - lower) / (upper - lower).min(), 64)).astype(int)
    tree = Tree(tuple(map(np.linspace, lower, upper, counts + 1)))
    points, halved = frame.origin[axes] + frame.length * centroids, []
    while tree.depth < 20:
        leaves, held = np.unique(tree.locate(points), return_counts=True)
        if not len(crowded := leaves[held > 2 ** (frame.dimension - 1)]):
            break
        halved.append(tree.address(crowded)[1])
        tree.halve(crowded)
    return Cells(tree.lines, tuple(halved), plane, frame.mirrors)
