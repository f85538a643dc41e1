"""Walls and yield surfaces as meshes: segments in 2D, triangles in 3D."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.results.lattices import Lines, counts, locate, midpoints, refined, slabs
from cutfem_vp.results.measures.probing import shared
from cutfem_vp.results.measures.yielding import MIXED, UNYIELDED, cell_states, states
from cutfem_vp.results.output import writing
from cutfem_vp.results.solution import Solution

MESH_SUFFIXES = (".stl", ".ply", ".obj")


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
        from scipy.sparse import coo_array, csgraph

        ends = self.facets.ravel(), np.roll(self.facets, 1, axis=1).ravel()
        links = coo_array((np.ones(self.facets.size), ends), shape=(len(self.points),) * 2)
        labels = csgraph.connected_components(links, directed=False)[1][self.facets[:, 0]]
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


def boundary(holds: Callable[[Array], Array], lines: Lines, halvings: int) -> Surface:
    """The surface around the points where `holds` is true, facing away from them.

    The lattice gives its facets. Each vertex is then found by bisecting its edge, since the stress
    is far too nonlinear near the yield limit to interpolate.
    """
    dimension = len(lines)
    corners = [np.zeros((0, dimension, dimension))]
    for first, slab in slabs(lines):
        flags = holds(lattice(*slab)).reshape(counts(slab))
        corners.append(_march(flags) + first * np.eye(dimension)[-1])
    # Twice the index of an edge's midpoint is a whole number, which names the edge.
    names = np.rint(2 * np.concatenate(corners)).astype(np.int64).reshape(-1, dimension)
    sizes = [2 * len(line) for line in lines]
    edges, facets = np.unique(np.ravel_multi_index(tuple(names.T), sizes), return_inverse=True)
    doubled = np.unravel_index(edges, sizes)
    near, far = (
        np.stack([line[(i + end) // 2] for line, i in zip(lines, doubled, strict=True)], axis=-1)
        for end in (0, 1)
    )
    at_near = holds(near)
    for _ in range(halvings):
        middle = (near + far) / 2
        same = (holds(middle) == at_near)[:, None]
        near, far = np.where(same, middle, near), np.where(same, far, middle)
    return Surface((near + far) / 2, facets.reshape(-1, dimension))


def _march(flags: Array) -> Array:
    """The corners of each facet between true and false nodes, in units of the nodes' indices."""
    if flags.all() or not flags.any():
        return np.zeros((0, flags.ndim, flags.ndim))
    signs = np.where(flags, -1.0, 1.0)
    if flags.ndim == 2:
        import contourpy

        curves = map(np.asarray, contourpy.contour_generator(z=signs).lines(0.0))
        return np.concatenate([np.stack([c[:-1], c[1:]], axis=1) for c in curves])
    import igl

    nodes = lattice(*(np.arange(count, dtype=float) for count in flags.shape[::-1]))
    vertices, triangles, *_ = igl.marching_cubes(signs.ravel(), nodes, *flags.shape[::-1], 0.0)
    return vertices[triangles]


def yield_surface(result: Solution, delta: float, refine: int) -> Surface:
    """The boundary of the unyielded fluid, without the parts where it touches a wall."""
    classify = states(delta)
    if not result.case.fluid.yield_limit:
        raise InputError("fluid.yield_stress", "is zero, so the fluid has no yield surface")

    lines = result.flow.lines

    def unyielded(points: Array) -> Array:
        if by_cell is None:
            return shared(result, points, classify) == UNYIELDED
        state = by_cell[tuple(locate(lines, points)[0].T[::-1])]
        state[state == MIXED] = shared(result, points[state == MIXED], classify)
        return state == UNYIELDED

    # A finer lattice is sampled only in the cells whose corners differ.
    by_cell = None
    if refine > 1:
        parts = [cell_states(result, slab, classify) for _, slab in slabs(lines)]
        by_cell = np.concatenate(parts).reshape(counts(midpoints(lines)))
    surface = boundary(unyielded, refined(lines, refine), halvings=7)
    on_wall = result.case.distance(surface.points) < result.spacing / (64 * refine)
    return surface.part(~on_wall[surface.facets].all(axis=1))


def wall_surface(wall: Wall, spacing: float) -> Surface:
    """All of a body's wall that lies in the box, in facets about as large as `spacing`."""
    low, high = wall.body.shape.bounds()
    low = np.maximum(low + wall.shifts.min(axis=0) - 0.7 * spacing, wall.lower)
    high = np.minimum(high + wall.shifts.max(axis=0) + 0.7 * spacing, wall.upper)
    # A long body gets coarser facets rather than a lattice without bound.
    spacing = max(spacing, (np.prod(high - low) / 4e6) ** (1 / len(low)))
    lines = tuple(
        np.linspace(a, b, 2 + int((b - a) / spacing)) for a, b in zip(low, high, strict=True)
    )
    return boundary(lambda points: wall.distance(points) < 0, lines, halvings=24)
