"""The grid, uniform or in levels, and what the embedded boundaries cut from it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.symmetry import Region
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.projection.grid.bricks import Bricks
from cutfem_vp.eb.projection.grid.composite_cells import CompositeCells
from cutfem_vp.eb.projection.grid.cutting import Moments, Part, cut_moments, find_crossings
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.grid.storage import GHOSTS, CellStorage
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import together

BYTES_PER_ENTRY = 1000
"""What a run takes for each cell that is stored, ghosts included."""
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

    Beyond a face of the box, the ghosts hold the mirror image of the geometry. With `bricks`, all
    cut cells are on the finest level, whose `counts`, `spacing` and `edges` these are. Its cell is
    the unit of `volume`, and whatever is "per volume of a cell" is per that volume on every level.
    """

    def __init__(
        self,
        case: Case,
        region: Region,
        spacing: float,
        comm: MPI.Intracomm,
        bricks: Bricks | None = None,
    ) -> None:
        self.case, self.region, self.comm, self.bricks = case, region, comm, bricks
        self.dimension = case.dimension
        self.counts = bricks.counts[-1] if bricks else np.array(count_cells(region, spacing))
        self.spacing = (region.upper - region.lower) / self.counts
        self.edges = tuple(
            np.linspace(low, high, count + 1)
            for low, high, count in zip(region.lower, region.upper, self.counts, strict=True)
        )
        self.cells: CellStorage
        if bricks:
            self.cells = CompositeCells(bricks)
        else:
            blocks = Decomposition.balanced(self.counts.tolist(), region.periodic, comm)
            self.cells = Lattice.padded(blocks, GHOSTS)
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

    def point_in(self, cells: Array, places: Array | float) -> Array:
        """The points at these coordinates, from 0 to 1, in cells of any level."""
        return self.position(
            (self.cells.indices(cells) + places) * self.cells.scales(cells)[:, None]
        )

    def centers(self, cells: Array) -> Array:
        return self.point_in(cells, 0.5)

    def conductances(self, value: float = 1.0) -> Array:
        """On each face, value x area / length."""
        conductances = self.aperture * (value / self.spacing[:, None] ** 2)
        self.cells.rescale(conductances, self.dimension - 2)
        return conductances

    def face_areas(self, axis: int, faces: Array) -> Array:
        """The open areas of faces, per volume of a cell."""
        whole = self.cells.scales(faces) ** (self.dimension - 1) / self.spacing[axis]
        return self.aperture[axis, faces] * whole

    def fluid_chunks(self) -> list[Array]:
        """This rank's fluid cells, in batches."""
        cells = np.flatnonzero(self.fluid)
        return [cells[first : first + CHUNK] for first in range(0, len(cells), CHUNK)]

    def inside(self, *, through_mirrors: bool = False) -> Array:
        """Marks the cells that are not beyond a face of the box."""
        mask = np.ones(self.cells.size, dtype=bool)
        for face in self.region.faces:
            reflects = through_mirrors and (face.is_mirror or face.condition.type == "slip")
            for depth in range(1, 1 if reflects else GHOSTS + 1):
                step = depth * face.outward * self.strides[face.axis]
                mask[self.cells.end(face.axis, face.side) + step] = False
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
        cells, (nodes, layers) = self.cells, self.cells.with_corners()
        level = np.ones(nodes.size)
        for chunk in np.array_split(np.arange(nodes.size), 1 + nodes.size // CHUNK):
            if self.case.walls:
                level[chunk] = self._level_set(nodes.indices(chunk) * nodes.scales(chunk)[:, None])

        def at_corner(values: Array, corner: Array) -> Array:
            across = map(slice, corner[-2::-1], corner[-2::-1] + cells.shape[1:])
            return nodes.block(values)[layers + corner[-1], *across].ravel()

        near = cells.owned & at_corner(abs(level) < 1, self.corners[0])
        self.near_walls = self.point_in(np.flatnonzero(near), 0.0)
        is_fluid, wet_corners = level > 0, cells.zeros(dtype=np.int8)
        for corner in self.corners:
            wet_corners += at_corner(is_fluid, corner)
        self.whole = wet_corners == len(self.corners)
        self.cut = self._on_finest_level(np.flatnonzero((wet_corners > 0) & ~self.whole))
        """The flat indices of the cut cells, ghosts included."""
        layer, *across = np.unravel_index(self.cut, cells.shape)
        lowest = np.ravel_multi_index((layers[layer], *across), nodes.shape)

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
        cells.rescale(self.volume, self.dimension)

    def _on_finest_level(self, cut: Array) -> Array:
        is_fine = self.cells.scales(cut) == 1
        if len(missed := cut[~is_fine & self.cells.owned[cut]]):
            where = ", ".join(f"{x:.4g}" for x in self.centers(missed)[0])
            raise InputError(
                "solvers.projection.levels",
                f"the wall near ({where}) is closer than its shape's distance says, and was not "
                "refined; put one of solvers.projection.refine_boxes round it",
            )
        return cut[is_fine]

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
        return self.point_in(cells, self.centroids(cells))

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
        points = self.point_in(cells, centroid)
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
