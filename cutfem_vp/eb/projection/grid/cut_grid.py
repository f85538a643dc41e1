"""The uniform grid, and what the embedded boundaries cut from it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.symmetry import Region
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.projection.grid.cutting import Moments, Part, cut_moments, find_crossings
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.parallel import together

GHOSTS = 2
WORK_VECTORS = 5
CHUNK = 1 << 15
"""Formulas and distances are evaluated at this many points at a time, to bound their memory."""
ON_THE_WALL = 1e-9
"""A node within this many cells of a wall is solid, whichever side rounding has put it on."""


def count_cells(region: Region, spacing: float) -> tuple[int, ...]:
    """The fewest cells along each axis that are no wider than `spacing`."""
    counts = np.ceil((region.upper - region.lower) / spacing * (1 - 1e-9))
    return tuple(max(int(count), GHOSTS) for count in counts)


@dataclass(frozen=True, eq=False)
class WallPatches:
    """The piece of wall in each of some cut cells. Areas are per volume of a whole cell."""

    cells: Array
    points: Array
    """The centroids."""
    offset: Array
    """The centroid's displacement from the cell's centre, in cells."""
    depth: Array
    """The distance to the centroid of the cell's fluid."""
    vector: Array
    """Area x normal, which points into the fluid."""
    area: Array
    body: Array
    velocity: Array

    @cached_property
    def normal(self) -> Array:
        return self.vector / np.maximum(norm(self.vector), 1e-300)[:, None]


class CutGrid:
    """Volume and area fractions for every cell, and the full geometry for the cut ones.

    Beyond a face of the box, the ghosts hold the mirror image of the geometry.
    """

    def __init__(self, case: Case, region: Region, spacing: float, comm: MPI.Intracomm) -> None:
        self.case, self.region, self.comm = case, region, comm
        self.dimension = case.dimension
        self.counts = np.array(count_cells(region, spacing))
        self.spacing = (region.upper - region.lower) / self.counts
        self.edges = tuple(
            np.linspace(low, high, count + 1)
            for low, high, count in zip(region.lower, region.upper, self.counts, strict=True)
        )
        decomposition = Decomposition.balanced(self.counts.tolist(), region.periodic, comm)
        self.cells = Lattice.padded(decomposition, GHOSTS)
        self.strides = self.cells.strides
        self.corners = np.array(list(product((0, 1), repeat=self.dimension)))
        self.volume = self.cells.zeros()
        self.aperture = self.cells.zeros(self.dimension)
        with together(comm):
            self._cut_cells()
        self.fluid = self.cells.owned & (self.volume > 0)
        self.work = self.cells.zeros(WORK_VECTORS)
        """Scratch fields, which any call may overwrite."""

    def position(self, indices: Array) -> Array:
        """The point at fractional indices, brought into the box where an axis is periodic."""
        wrapped = np.where(self.region.periodic, np.mod(indices, self.counts), indices)
        return self.region.lower + wrapped * self.spacing

    def centers(self, cells: Array) -> Array:
        return self.position(self.cells.indices(cells) + 0.5)

    def fluid_chunks(self) -> list[Array]:
        """This rank's fluid cells, in batches."""
        cells = np.flatnonzero(self.fluid)
        return [cells[first : first + CHUNK] for first in range(0, len(cells), CHUNK)]

    def inside(self, *, through_mirrors: bool = False) -> Array:
        """Marks the cells that are not beyond a face of the box."""
        mask = np.ones(self.cells.size, dtype=bool)
        for face in self.region.faces:
            reflects = through_mirrors and (face.is_mirror or face.condition.type == "slip")
            if (face.axis, face.side) in self.cells.ends and not reflects:
                for depth in range(-GHOSTS, 0):
                    layer = self.cells.end_layer(face.axis, face.side, depth)
                    self.cells.block(mask)[layer] = False
        return mask

    def _level_set(self, indices: Array) -> Array:
        """The signed distance in cells, which is never zero."""
        folded = self.counts - np.abs(self.counts - np.abs(indices))
        points = self.position(np.where(self.region.periodic, indices, folded))
        # A vessel whose end is flush with the box is open there.
        margin = 100 * ON_THE_WALL * self.spacing
        points = np.clip(points, self.case.lower + margin, self.case.upper - margin)
        level = self.case.distance(points) / self.spacing.min()
        return np.where(np.abs(level) < ON_THE_WALL, -ON_THE_WALL, level)

    def _cut_cells(self) -> None:
        cells = self.cells
        nodes = Lattice(cells.decomposition, cells.origin, np.add(cells.shape[::-1], 1).tolist())
        chunks = np.array_split(np.arange(nodes.size), 1 + nodes.size // CHUNK)
        level = np.concatenate([self._level_set(nodes.indices(chunk)) for chunk in chunks])
        self.near_walls = self.position(
            nodes.indices(np.flatnonzero(nodes.owned & (abs(level) < 1)))
        )
        is_fluid = nodes.block(level > 0)
        wet_corners = np.zeros(cells.shape, np.int8)
        for corner in self.corners[:, ::-1]:
            wet_corners += is_fluid[tuple(map(slice, corner, corner + cells.shape))]
        self.whole = wet_corners.ravel() == len(self.corners)
        self.cut = np.flatnonzero((wet_corners.ravel() > 0) & ~self.whole)
        """The flat indices of the cut cells, ghosts included."""
        lowest = nodes.flat(cells.indices(self.cut))

        crossings = np.zeros((self.dimension, nodes.size))
        for axis, stride in enumerate(nodes.strides):
            starts = np.unique(
                lowest[:, None] + self.corners[self.corners[:, axis] == 0] @ nodes.strides
            )
            starts = starts[level[starts] * level[starts + stride] < 0]
            begin, step = nodes.indices(starts), np.eye(self.dimension)[axis]
            crossings[axis, starts] = find_crossings(
                lambda along, begin=begin, step=step: self._level_set(
                    begin + along[:, None] * step
                ),  # type: ignore[misc]
                level[starts],
                level[starts + stride],
            )

        def first_node(part: Part) -> Array:
            return lowest + np.dot([side or 0 for side in part], nodes.strides)

        moments = cut_moments(
            lambda corner: level[first_node(corner)] > 0,
            lambda edge: crossings[edge.index(None), first_node(edge)],
        )
        free: Part = (None,) * self.dimension
        self.moments: Moments = moments(free)
        self.face_moments = [
            [moments((*free[:axis], side, *free[axis + 1 :])) for side in (0, 1)]
            for axis in range(self.dimension)
        ]
        self.volume[:] = self.aperture[:] = self.whole
        self.volume[self.cut] = self.moments.fraction
        for aperture, (lower, _) in zip(self.aperture, self.face_moments, strict=True):
            aperture[self.cut] = lower.fraction

    def centroids(self, cells: Array, axis: int | None = None) -> Array:
        """The centroids of the fluid in cells, or in their lower faces, in cell coordinates."""
        centroids = np.full((len(cells), self.dimension), 0.5)
        moments = self.moments
        if axis is not None:
            centroids[:, axis], moments = 0.0, self.face_moments[axis][0]
        is_cut = np.isin(cells, self.cut)
        centroids[is_cut] = moments.centroid[np.searchsorted(self.cut, cells[is_cut])]
        return centroids

    def fluid_centroids(self, cells: Array) -> Array:
        return self.position(self.cells.indices(cells) + self.centroids(cells))

    def place_of_peak(self, values: Array) -> Array:
        """Collective. The centre of the fluid cell that has the greatest value."""
        values = np.where(self.fluid & ~np.isnan(values), values, -np.inf)
        cell = np.argmax(values, keepdims=True)
        peaks = self.comm.allgather((values[cell[0]], self.centers(cell)[0].tolist()))
        return np.array(max(peaks)[1])

    def nearest_body(self, points: Array) -> Array:
        if len(self.case.walls) < 2 or not len(points):
            return np.zeros(len(points), dtype=int)
        return np.argmin([wall.distance(points) for wall in self.case.walls], axis=0)

    def wall_patches(self, chosen: Array) -> WallPatches:
        """The walls of the cut cells that the mask `chosen` selects among `cut`."""
        moments, cells = self.moments, self.cut[chosen]
        centroid = moments.wall_centroid[chosen]
        points = self.position(self.cells.indices(cells) + centroid)
        vector = moments.wall_vector[chosen] / self.spacing
        # Where a cell holds two walls that face each other, their normals cancel.
        two_sided = norm(moments.wall_vector[chosen]) < 0.5 * moments.wall_area[chosen]
        area = np.where(two_sided, moments.wall_area[chosen] / self.spacing.max(), norm(vector))
        depth = moments.fraction[chosen] / np.maximum(2 * area, 1e-300)
        body, velocity = self.nearest_body(points), np.zeros_like(points)
        for index in np.unique(body):
            velocity[body == index] = self.case.walls[index].velocity(points[body == index])
        return WallPatches(cells, points, centroid - 0.5, depth, vector, area, body, velocity)

    @cached_property
    def walls(self) -> WallPatches:
        """The wall patches in the cells that this rank owns."""
        return self.wall_patches(self.cells.owned[self.cut])
