"""The wet cells of a refined grid, without hanging nodes.

VTK finds a point's cell by walking across shared faces, and loses a streamline where a face meets
several smaller ones. So a cell beside smaller ones is cut into pieces that join its middle to its
faces, and those are divided as its neighbours' are.
"""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array, row_numbers
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.grids.layout import Layout
from cutfem_vp.results.grids.nodes import Nodes
from cutfem_vp.results.grids.tree import Tree

_RING = np.array([(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)])
"""Round a square, in half sides: each corner, and then the middle of the next side."""
AROUND = np.array([0, 1, 3, 2, 4, 5, 7, 6])
"""VTK's order of a box's corners, which run with x fastest."""


def conforming_cells(layout: Layout, refine: int) -> tuple[Array, list[Array]]:
    """Points of the tree, and for each kind of cell its [cell, corner]. It refines the tree."""
    _balance(layout.tree)
    nodes, dimension = Nodes(layout.tree, refine), layout.tree.dimension
    lowest, sizes = nodes.cells(np.concatenate(list(layout.tree.leaves())))
    corners, indices = nodes.corners(lowest, sizes), nodes.indices(np.arange(len(nodes)))
    kept = (layout.case.distance(layout.place(nodes.position(indices))) > 0)[corners].any(axis=1)
    lowest, sizes, corners = lowest[kept], sizes[kept], corners[kept]
    near = np.flatnonzero(_least_beside(corners, sizes) < sizes)

    # The 3^d points of each cell that touches a smaller one, and which of them are nodes already.
    halves = lowest[near, None] + sizes[near, None, None] // 2 * lattices.offsets(3, dimension)
    indices = np.vstack([indices, halves.reshape(-1, dimension)])
    _, first, same = np.unique(row_numbers(indices), return_index=True, return_inverse=True)
    numbers = first[same][len(nodes) :].reshape(halves.shape[:2])
    is_corner = np.zeros(len(indices), dtype=bool)
    is_corner[corners] = True
    is_cut = is_corner[numbers].sum(axis=1) > 2**dimension
    whole = np.delete(corners, near[is_cut], axis=0)[:, AROUND[: 2**dimension]]
    cut = numbers[is_cut].reshape(-1, *[3] * dimension)
    blocks = [whole, *(_triangles(cut, is_corner) if dimension == 2 else _cones(cut, is_corner))]
    used = np.unique(np.concatenate([block.ravel() for block in blocks]))
    return nodes.position(indices[used]), [np.searchsorted(used, b) for b in blocks if len(b)]


def _least_beside(corners: Array, sizes: Array) -> Array:
    """The size of the smallest cell at any corner of each."""
    least = np.full(corners.max() + 1, sizes.max())
    np.minimum.at(least, corners, sizes[:, None])
    return least[corners].min(axis=1)


def _balance(tree: Tree) -> None:
    """Halve leaves until none touches one of under half its size."""
    while tree.depth:
        nodes, leaves = Nodes(tree), np.concatenate(list(tree.leaves()))
        lowest, sizes = nodes.cells(leaves)
        is_large = 2 * _least_beside(nodes.corners(lowest, sizes), sizes) < sizes
        if not is_large.any():
            return
        tree.halve(leaves[is_large])


def _triangles(squares: Array, is_node: Array) -> Iterator[Array]:
    """A fan from the middle of each square [square, 3, 3] to the nodes around it."""
    ring, middle = squares[:, *_RING.T], squares[:, 1, 1]
    for side in range(4):
        start, half, end = ring[:, 2 * side], ring[:, 2 * side + 1], ring[:, (2 * side + 2) % 8]
        yield np.column_stack([start, np.where(is_node[half], half, end), middle])
        yield np.column_stack([half, end, middle])[is_node[half]]


def _cones(cubes: Array, is_node: Array) -> Iterator[Array]:
    """Pyramids and tetrahedra, from the middle of each cube to the pieces of its faces."""
    squares = np.vstack([cubes.take(end, axis) for axis in (1, 2, 3) for end in (0, 2)])
    tips, ring = np.tile(cubes[:, 1, 1, 1], 6), squares[:, *_RING.T]
    is_quartered = is_node[squares[:, 1, 1]] & is_node[ring].all(axis=1)
    is_plain = ~is_node[ring[:, 1::2]].any(axis=1)
    yield np.column_stack([ring[:, ::2], tips])[is_plain]
    for corner in _RING[::2] // 2:
        yield np.column_stack([squares[:, *(corner + _RING[::2] // 2).T], tips])[is_quartered]
    fanned = ~is_quartered & ~is_plain
    # Each square carries its tip along as a middle of its own, and the fans put that last.
    cones = np.array(squares[fanned])
    cones[:, 1, 1] = tips[fanned]
    for base, top in zip(*(_triangles(s, is_node) for s in (squares[fanned], cones)), strict=True):
        yield np.column_stack([base, top[:, 2]])
