"""Walls and yield surfaces as meshes: segments in 2D, triangles in 3D."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from cutfem_vp.arrays import Array, components, norm, row_numbers
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.results.grids.layout import Layout
from cutfem_vp.results.grids.marching import boundary, proper
from cutfem_vp.results.grids.tree import Tree
from cutfem_vp.results.measures.probing import layout_of, shared
from cutfem_vp.results.measures.yielding import SOLID, UNYIELDED, states
from cutfem_vp.results.output import writing
from cutfem_vp.results.solution import Solution

MESH_SUFFIXES = (".stl", ".ply", ".obj")

_SECTORS = 96
_MOST_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class Surface:
    points: Array
    facets: Array
    """Indices into `points`, a row for each segment or triangle."""

    @property
    def centers(self) -> Array:
        return self.points[self.facets].mean(axis=1)

    @property
    def areas(self) -> Array:
        """Lengths, in 2D."""
        edges = self.points[self.facets[:, 1:]] - self.points[self.facets[:, :1]]
        if self.points.shape[1] == 2:
            return norm(edges[:, 0])
        return norm(np.cross(edges[:, 0], edges[:, 1])) / 2

    def part(self, chosen: Array) -> Surface:
        """The chosen facets, with only the points that they use."""
        used, facets = np.unique(self.facets[chosen], return_inverse=True)
        return Surface(self.points[used], facets.reshape(-1, self.facets.shape[1]))

    def pieces(self) -> list[Surface]:
        """The connected pieces, largest first."""
        labels = components(self.facets, len(self.points))[self.facets[:, 0]]
        pieces = [self.part(labels == label) for label in np.unique(labels)]
        return sorted(pieces, key=lambda piece: -piece.areas.sum())

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write triangles as STL, PLY or OBJ. Call it on one rank."""
        import trimesh

        path = Path(path)
        if self.points.shape[1] == 2:
            raise InputError(str(path), "a mesh needs a 3D result; use `points` and `facets` in 2D")
        if path.suffix.lower() not in MESH_SUFFIXES:
            raise InputError(str(path), f"end a mesh's name in {', '.join(MESH_SUFFIXES)}")
        with writing(path, overwrite) as draft:
            trimesh.Trimesh(self.points, self.facets, process=False).export(draft)


def yield_surface(result: Solution, delta: float, refine: int) -> Surface:
    """The boundary of the unyielded fluid, without the parts where it touches a wall."""
    if not result.case.fluid.yield_limit:
        raise InputError("fluid.yield_stress", "is zero, so the fluid has no yield surface")
    layout = layout_of(result)

    def state(points: Array) -> Array:
        return shared(result, layout.place(points), states(delta))

    refinements = max(int(refine) - 1, 0).bit_length()
    facets, near, far = boundary(lambda at: state(at) == UNYIELDED, layout.tree, 7, refinements)
    on_wall = state(far) == SOLID
    return _in_box(layout, Surface((near + far) / 2, facets).part(~on_wall[facets].all(axis=1)))


def wall_surface(result: Solution, wall: Wall, largest: float) -> Surface:
    """A body's wall in the box, in facets half as large as the cells there, up to `largest`."""
    grid = layout_of(result)
    layout = replace(grid, tree=_tree_around(grid, wall, largest), mirrors=())
    tree, corners = layout.tree, 2**layout.tree.dimension

    def distance(points: Array) -> Array:
        return wall.distance(layout.place(points))

    cells = np.arange(len(tree))
    while len(cells):
        centers, widths = tree.boxes(cells)
        local = grid.tree.boxes(grid.tree.locate(grid.fold(layout.place(centers))))[1].min(axis=1)
        wanted = np.minimum(np.maximum(local, result.spacing) / 2, largest)
        coarse = widths.max(axis=1) > 1.01 * wanted
        cells = cells[coarse][np.abs(distance(centers[coarse])) < 0.51 * norm(widths[coarse])]
        if len(tree) + corners * len(cells) > _MOST_CELLS:
            break
        cells = tree.halve(cells)
    facets, near, far = boundary(lambda points: distance(points) < 0, tree, 16)
    return _in_box(layout, Surface((near + far) / 2, facets))


def _tree_around(layout: Layout, wall: Wall, spacing: float) -> Tree:
    """A few cells over a body's bounds, which some number of halvings brings to `spacing`."""
    low, high = wall.body.shape.bounds()
    low = np.maximum(low + wall.shifts.min(axis=0) - 0.7 * spacing, wall.lower)[layout.axes]
    high = np.minimum(high + wall.shifts.max(axis=0) + 0.7 * spacing, wall.upper)[layout.axes]
    if layout.is_round:
        low[0] = layout.tree.lines[0][0]
    width = spacing * 2 ** max(np.ceil(np.log2(np.max(high - low) / spacing)) - 4, 0)
    counts = np.ceil((high - low) / width).astype(int) + 1
    return Tree(tuple(map(np.linspace, low, high, counts)))


def _in_box(layout: Layout, part: Surface) -> Surface:
    """A surface of the tree, swept and reflected into one for the whole box."""
    placed, facets = layout.place(part.points), part.facets
    layers, pairs = layout.sweep(_SECTORS)
    if pairs:
        # Segments have what they enclose on their right.
        quads = np.vstack(
            [np.hstack([facets + a * len(placed), facets + b * len(placed)]) for a, b in pairs]
        )
        facets = np.vstack([quads[:, (1, 0, 2)], quads[:, (1, 2, 3)]])
    points = np.vstack([layer(placed) for layer in layers])
    copies = layout.reflections()
    if len(copies) * len(layers) == 1:
        return part
    turned = [facets[:, :: round(np.linalg.det(copy.matrix))] for copy in copies]
    facets = np.vstack([each + number * len(points) for number, each in enumerate(turned)])
    points = np.vstack([copy(points) for copy in copies])
    # Copies meet on the mirrors and on the axis.
    case = layout.case
    rounded = np.rint((points - case.lower) / (case.upper - case.lower) * 2**40).astype(np.int64)
    names = row_numbers(rounded)
    return Surface(points[np.unique(names, return_index=True)[1]], proper(names[facets]))
