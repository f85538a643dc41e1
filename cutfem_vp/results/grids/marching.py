"""The boundary of a region on a tree, by marching cubes on the dual grid (Schaefer and Warren).

The leaves that meet at a node make one dual cell, with its corners at their centres. Where levels
differ some corners coincide, so the surface has no cracks.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.grids.nodes import Nodes
from cutfem_vp.results.grids.tree import Tree

type Test = Callable[[Array], Array]


def boundary(holds: Test, tree: Tree, halvings: int, refinements: int = 0) -> tuple[Array, ...]:
    """The facets around the points where `holds` is true, facing away from them.

    With them come two points that bracket each vertex, inside and outside. They are found by
    bisection, since the stress is far too nonlinear near the yield limit to interpolate. The tree
    is first halved `refinements` times where the boundary passes.
    """
    inside = np.zeros(len(tree), dtype=bool)
    for leaves in tree.leaves():
        inside[leaves] = holds(tree.boxes(leaves)[0])
    corners, flags = _crossed_cells(holds, tree, inside)
    for _ in range(refinements):
        children = tree.halve(np.unique(corners // 3**tree.dimension))
        centers = (tree.boxes(children[some])[0] for some in lattices.slabs(len(children)))
        inside = np.concatenate([inside, *map(holds, centers)])
        corners, flags = _crossed_cells(holds, tree, inside)

    used, corners = np.unique(corners, return_inverse=True)
    cases = _cases(tree.dimension)[flags @ (1 << np.arange(flags.shape[1]))]
    cell, facet = np.nonzero(cases[:, :, 0, 0] >= 0)
    ends = corners.reshape(flags.shape)[cell[:, None, None], cases[cell, facet]]
    edges, facets = np.unique(ends[..., 0] * len(used) + ends[..., 1], return_inverse=True)
    facets = facets.reshape(-1, tree.dimension)
    near, far = (_dual_points(tree, used[end]) for end in np.divmod(edges, max(len(used), 1)))
    for some in lattices.slabs(len(edges)):
        for _ in range(halvings):
            middle = (near[some] + far[some]) / 2
            within = holds(middle)
            near[some[within]], far[some[~within]] = middle[within], middle[~within]
    return proper(facets), near, far


def proper(facets: Array) -> Array:
    """Those that have no vertex twice."""
    return facets[(facets != np.roll(facets, 1, axis=1)).all(axis=1)]


def _crossed_cells(holds: Test, tree: Tree, inside: Array) -> tuple[Array, Array]:
    """The corners of the dual cells that the boundary crosses, and which of them are inside.

    A corner is a leaf's number, and a ternary digit for each axis: 0 is the leaf's centre, while 1
    and 2 move it to the grid's lower or upper end, so that the surface reaches the faces.
    """
    nodes, steps = Nodes(tree), lattices.offsets(2, tree.dimension)
    found = []
    for numbers in lattices.slabs(len(nodes)):
        indices = nodes.indices(numbers)
        leaves = tree.around(indices)
        corners, flags = leaves * 3**tree.dimension, inside[leaves]
        for axis, last in enumerate(tree.shape << tree.depth):
            for side, end in enumerate((0, last)):
                beyond = np.ix_(indices[:, axis] == end, steps[:, axis] == side)
                corners[beyond] += (side + 1) * 3**axis
        moved = corners > leaves * 3**tree.dimension
        distinct, places = np.unique(corners[moved], return_inverse=True)
        flags[moved] = holds(_dual_points(tree, distinct))[places]
        crossed = flags.any(axis=1) & ~flags.all(axis=1)
        found.append((corners[crossed], flags[crossed]))
    corners, flags = map(np.concatenate, zip(*found, strict=True))
    return corners, flags


def _dual_points(tree: Tree, corners: Array) -> Array:
    leaves, digits = np.divmod(corners, 3**tree.dimension)
    points, _ = tree.boxes(leaves)
    for axis, line in enumerate(tree.lines):
        points[:, axis] = np.choose(digits // 3**axis % 3, [points[:, axis], line[0], line[-1]])
    return points


@cache
def _cases(dimension: int) -> Array:
    """For each set of corners inside: [facet, vertex], the corners inside and outside; then -1."""
    corners = lattices.offsets(2, dimension)
    cases = np.full((2 ** len(corners), 5, dimension, 2), -1)
    for case, facets in enumerate(cases[1:-1], start=1):
        flags = (case >> np.arange(len(corners)) & 1).astype(bool)
        vertices = _march(np.where(flags, -1.0, 1.0), corners.astype(float))
        ends = np.stack([vertices > limit for limit in (0.75, 0.25)], axis=-2)
        ends = ends @ (1 << np.arange(dimension))
        facets[: len(ends)] = np.where(flags[ends[..., :1]], ends, ends[..., ::-1])
    return cases


def _march(signs: Array, corners: Array) -> Array:
    """The vertices of each facet in one cell."""
    if corners.shape[1] == 2:
        import contourpy

        return np.array(contourpy.contour_generator(z=signs.reshape(2, 2)).lines(0.0))
    import igl

    vertices, triangles, *_ = igl.marching_cubes(signs, corners, 2, 2, 2, 0.0)
    return vertices[triangles]
