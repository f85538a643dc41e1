"""Grids that follow the walls as a case changes.

A corner's error depends on its place in its cell. If it slid through a fixed grid, that error would
enter a derivative undiminished, however fine the cells were. So the lattice's lines move with it.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from cutfem_vp.arrays import Array, norm
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.cut.cutting import Kind, holds_edge
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.geometry import SignedDistance

_JITTER = 1e-3
"""In the finest cells."""
_STIFFNESS = 0.1
"""What stretching a cell of the lattice costs, beside a wall's slipping by as much of its own."""
_MOST_SLIP = 0.2
"""Of the walls' motion, in cells: the part by which corners may fail to be followed."""


def _with_edges(layout: Layout, problem: Problem, edges: list[Array]) -> Layout:
    moved = copy(layout)
    moved.problem, moved.tree = problem, replace(layout.tree, edges=tuple(edges))
    return moved


def _freedoms(tree: Tree, axis: int) -> Array:
    """[line, way]: how the lattice's inner lines may move. Along a seam it stays symmetric."""
    ways = np.eye(len(tree.edges[axis]))[:, 1:-1]
    is_along = tree.seam and axis == tree.seam[1]
    return (ways - ways[::-1])[:, : ways.shape[1] // 2] if is_along else ways


def jittered(layout: Layout) -> Layout:
    """With no wall exactly on a line or a diagonal, where any change switches the quadrature."""
    random, edges = np.random.default_rng(0), []
    for axis, line in enumerate(layout.tree.edges):
        reach = _JITTER * np.diff(line).min() / 2**layout.tree.depth
        count = (ways := _freedoms(layout.tree, axis)).shape[1]
        shifts = random.choice([-1, 1], count) * random.uniform(0.5, 1, count)
        edges.append(line + reach * ways @ shifts)
    return _with_edges(layout, layout.problem, edges)


class Follower:
    """Moves the lines so that, by least squares, the walls keep their places in their cells."""

    def __init__(self, layout: Layout) -> None:
        self._layout, problem, tree = layout, layout.problem, layout.tree
        cut = tree.leaves[layout.kinds == Kind.CUT]
        (centres, widths), count = tree.centres(cut), 2**tree.dimension
        points, sizes = centres.reshape(-1, tree.dimension), np.repeat(norm(widths) / 2, count)
        at_edges = np.repeat(holds_edge(problem, *tree.boxes(cut)), count)
        gaps = problem.distance(points)
        is_near = (gaps > 0) & (gaps < sizes)
        self._points, self._gaps, self._sizes = points[is_near], gaps[is_near], sizes[is_near]
        self._at_edges, normals = at_edges[is_near], np.zeros_like(self._points)
        for body in range(len(problem.collars)):
            distances, gradients = problem.distance_and_gradient(body, self._points)
            is_nearest = distances <= self._gaps * (1 + 1e-9)
            normals[is_nearest] = gradients[is_nearest]
        feet = self._points - self._gaps[:, None] * normals
        self._slips = sparse.hstack(
            [
                sparse.diags_array(normals[:, axis] / self._sizes) @ _hats(line, feet[:, axis])
                for axis, line in enumerate(tree.edges)
            ],
            format="csr",
        )
        """[point, line]: by how many of its cells a unit move of each line moves its wall."""
        strains = [np.diff(np.eye(len(e)), axis=0) / np.diff(e)[:, None] for e in tree.edges]
        strain = sparse.block_diag([sparse.coo_array(each) for each in strains])
        self._ways = block_diag(*(_freedoms(tree, axis) for axis in range(tree.dimension)))
        matrix = (self._slips.T @ self._slips + _STIFFNESS * strain.T @ strain).toarray()
        self._matrix = self._ways.T @ matrix @ self._ways

    def layout(self, problem: Problem) -> tuple[Layout, bool]:
        """The same tree for a problem that differs slightly, and whether it follows its corners."""
        edges, before = self._layout.tree.edges, self._layout.problem
        stretches = zip(edges, problem.upper / before.upper - 1, strict=True)
        moves = np.concatenate([line * stretch for line, stretch in stretches])
        wanted = (self._gaps - problem.distance(self._points)) / self._sizes
        left = wanted - self._slips @ moves
        moves += self._ways @ np.linalg.solve(self._matrix, self._ways.T @ (self._slips.T @ left))
        parts = np.split(moves, np.cumsum([len(line) for line in edges[:-1]]))
        moved = [line + part for line, part in zip(edges, parts, strict=True)]
        slip = norm((wanted - self._slips @ moves)[self._at_edges])
        follows = slip <= _MOST_SLIP * max(norm(wanted), norm(left))
        is_smooth = _sampled(problem) == _sampled(before)
        return _with_edges(self._layout, problem, moved), bool(follows and is_smooth)


def _sampled(problem: Problem) -> list[list[float]]:
    """What tells apart the walls that are known by samples: implicit shapes, and rims in 3D.

    Their distances have kinks, which slide along them as they change, and no grid follows that.
    """
    case, random = problem.case, np.random.default_rng(0)
    pieces = (piece for body in case.bodies for piece in body.shape.pieces())
    shapes = [piece for piece in pieces if isinstance(piece, SignedDistance)]
    levels = [s.level(random.uniform(s.lower, s.upper, (99, s.dimension))) for s in shapes]
    patches = [port.patch for port in case.openings if case.dimension == 3]
    rims = [patch.plane.points(patch.rim[:, 0]) for patch in patches]
    return [each.ravel().tolist() for each in levels + rims]


def _hats(line: Array, places: Array) -> sparse.csr_array:
    """[place, node]: linear interpolation along a line."""
    cells = np.searchsorted(line[1:-1], places)
    parts = ((places - line[cells]) / np.diff(line)[cells]).clip(0, 1)
    entries = np.tile(np.arange(len(places)), 2), np.append(cells, cells + 1)
    return sparse.csr_array((np.append(1 - parts, parts), entries), (len(places), len(line)))
