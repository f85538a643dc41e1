"""Batches: runs of quadrature points, small enough to stay in cache.

Arrays over a batch are [packet, ..., lane]. A lane with no volume only fills its packet.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_empty
from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.simd.threads import threads_for
from cutfem_vp.eb.steady.basis.cells import (
    Cells,
    Packets,
    add_cell_vectors,
    cells_of,
    evaluate_cells,
    integrate_cells,
)
from cutfem_vp.eb.steady.basis.hats import hat_values, integrate_hats
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.basis.tiles import Tiles, evaluate_tiles, integrate_tiles
from cutfem_vp.eb.steady.cut.lifting import lift
from cutfem_vp.eb.steady.cut.weighting import Blend, blend, compacted, from_velocity, to_velocity
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.geometry.quadrature import Rule

PACKETS = 2048


def pieces(count: int, most: int) -> Iterator[slice]:
    """Slices that cover a range, to bound the size of temporary arrays."""
    return (slice(start, min(start + most, count)) for start in range(0, count, most))


class Batch:
    """Subclasses say where the points are, and evaluate splines there."""

    space: Space
    tiles: Array
    """Of each packet."""
    volumes: Array
    """The quadrature weights."""
    blended: Blend | None = None
    """None where w is 1."""
    lift: Array | None = None
    """The jets of the walls' own velocities, where there are any."""
    packets = slice(0)
    """Its place among all the fluid's packets."""
    parameters: Mapping[str, Array] = MappingProxyType({})
    """Those of the law that vary, in the case's units."""
    densities: Array | float = 1.0
    """Over the typical one."""

    def places(self) -> Array:
        """Coordinates within the tiles, from 0 to 1."""
        raise NotImplementedError

    def evaluate(self, field: Array) -> Array:
        """The jets of a spline field."""
        raise NotImplementedError

    def integrate(self, fluxes: Array, local: Array) -> None:
        """The transpose of `evaluate`, added to `local`."""
        raise NotImplementedError

    @property
    def threads(self) -> int:
        return threads_for(100 * len(self.tiles))

    def positions(self) -> Array:
        grid = self.space.grid
        return grid.lower[self.tiles, :, None] + grid.widths[self.tiles, :, None] * self.places()

    def points(self) -> Array:
        """The positions that have volume, one a row."""
        return self.positions().mT[self.volumes > 0]

    def in_lanes(self, rows: Array) -> Array:
        """Values at `points`, with zeros in the other lanes."""
        values = np.zeros((*self.volumes.shape, *rows.shape[1:]))
        values[self.volumes > 0] = rows
        return np.moveaxis(values, 1, -1)

    def no_fluxes(self, components: int) -> Array:
        return np.zeros((len(self.tiles), components, 1 + components, LANES))

    def find_weights(self, problem: Problem, near: Array) -> None:
        """`near[tile, body]` marks the collars that may reach each of the grid's tiles."""
        self.blended = blend(problem, self.positions(), self.volumes > 0, near[self.tiles])
        self.lift = lift(problem, self.positions(), self.blended) if problem.has_lift else None

    def compact(self, rounded: Array) -> None:
        """See `compacted`. The arms go too, unless a packet has them from two periodic images."""
        assert self.blended is not None
        self.blended = blended = compacted(self.blended, rounded)
        pivots = self.positions()[blended.packets] - blended.arms
        if np.allclose(pivots, pivots[..., :1], rtol=0, atol=1e-12):
            self._pivots = pivots[..., :1].copy()
            self.blended = blended._replace(arms=blended.arms[:0].copy())

    def _with_arms(self, blended: Blend) -> Blend:
        if len(blended.arms) == len(blended.packets):
            return blended
        return blended._replace(arms=self.positions()[blended.packets] - self._pivots)

    @property
    def wall_weights(self) -> Array | float:
        return 1.0 if self.blended is None else self.blended.weights[:, 0]

    def velocity(self, field: Array, rigid: Array) -> Array:
        """Jets from the splines' coefficients and the bodies' velocity fields."""
        return self.velocity_of(self.evaluate(field), rigid)

    def velocity_of(self, jets: Array, rigid: Array) -> Array:
        """The same, in place of the splines' own jets."""
        if self.blended is not None:
            to_velocity(self._with_arms(self.blended) if rigid.any() else self.blended, rigid, jets)
        return jets

    def strain_jets(self, field: Array, rigid: Array) -> Array:
        """The jets of a flow itself, with the lift that a change of it does not have."""
        jets = self.velocity(field, rigid)
        if self.lift is not None:
            jets += self.lift
        return jets

    def integrate_velocity(self, fluxes: Array, local: Array, rigid: Array) -> None:
        """The transpose of `velocity`. Fluxes come with their volumes in them, and are spent."""
        if self.blended is not None:
            from_velocity(self._with_arms(self.blended), fluxes, rigid)
        self.integrate(fluxes, local)

    def nodal_values(self, nodes: Space, field: Array) -> Array:
        """[packet, component, lane] of a field in the pressure's space."""
        return np.moveaxis(field[:, nodes.tile_slots[self.tiles]], 0, 1) @ hat_values(self.places())

    def integrate_nodal(self, nodes: Space, fluxes: Array, local: Array) -> None:
        """Add integrals against the hats, and against their gradients if the fluxes have those."""
        sums = integrate_hats(self.places(), self.space.grid.widths[self.tiles], fluxes)
        for component, row in enumerate(local):
            np.add.at(row, nodes.tile_slots[self.tiles].ravel(), sums[:, component].ravel())


class TileBatch(Batch):
    """The Gauss points of whole tiles. `wet[tile, cell]` marks the cells that count."""

    def __init__(
        self, problem: Problem, space: Space, tables: Array, tiles: Array, wet: Array
    ) -> None:
        grid, self.space = space.grid, space
        self.arrays = Tiles(space.starts[tiles], grid.lines[tiles], tables)
        self.tiles = np.repeat(tiles, grid.layers)
        halves = grid.in_lanes(np.repeat(np.diff(grid.knots[:, 2:5]) / 2, 2, axis=1))
        volumes = halves[self.arrays.lines].prod(axis=1) * wet[:, grid.lane_cells]
        self.volumes = volumes.reshape(-1, LANES)
        self.volumes *= problem.measure(self.positions()[:, 0]) if problem.frame.plane else 1.0

    def places(self) -> Array:
        grid = self.space.grid
        rows = grid.layers * self.arrays.lines[:, None] + np.arange(grid.layers)[:, None]
        return grid.lane_places.reshape(-1, LANES).take(rows.reshape(-1, grid.dimension), axis=0)

    def _by_tile(self, jets: Array) -> Array:
        return jets.reshape(len(self.arrays.lines), -1, *jets.shape[1:])

    def evaluate(self, field: Array, tables: Array | None = None) -> Array:
        jets = aligned_empty((len(self.tiles), len(field), 1 + len(field), LANES))
        arrays = self.arrays if tables is None else self.arrays._replace(tables=tables)
        evaluate_tiles(self.threads, arrays, field, self._by_tile(jets))
        return jets

    def integrate(self, fluxes: Array, local: Array) -> None:
        integrate_tiles(self.threads, self.arrays, self._by_tile(fluxes), local)


@dataclass(eq=False)
class CellBatch(Batch):
    """The points of single cells: cut ones, or those on a face, whose volumes are then areas."""

    space: Space
    cells: Cells
    arrays: Packets
    volumes: Array

    def __post_init__(self) -> None:
        self.tiles = np.repeat(self.cells.tiles, np.diff(self.arrays.first))

    def places(self) -> Array:
        return self.arrays.places

    def evaluate(self, field: Array) -> Array:
        jets = aligned_empty((len(self.tiles), len(field), 1 + len(field), LANES))
        evaluate_cells(
            self.threads, self.space.grid.polynomials, self.cells, self.arrays, field, jets
        )
        return jets

    def integrate(self, fluxes: Array, local: Array) -> None:
        vectors = np.empty((len(self.cells.tiles), len(local), 3 * self.cells.starts.shape[1]))
        integrate_cells(
            self.threads, self.space.grid.polynomials, self.cells, self.arrays, fluxes, vectors
        )
        add_cell_vectors(self.cells.starts, vectors, local)


def _lanes(rule: Rule) -> tuple[Array, Array, Array, Array]:
    """The boxes with points, each one's first packet, each lane's point, and the real lanes."""
    counts = np.bincount(rule.boxes)
    boxes = np.flatnonzero(counts)
    counts = counts[boxes]
    first = np.append(0, np.cumsum(-(-counts // LANES)))
    owners = np.repeat(np.arange(len(boxes)), np.diff(first))
    ranks = LANES * (np.arange(len(owners)) - first[owners])[:, None] + np.arange(LANES)
    picks = (np.cumsum(counts) - counts)[owners, None] + np.minimum(ranks, counts[owners, None] - 1)
    return boxes, first, picks, ranks < counts[owners, None]


def in_packets(rule: Rule, rows: Array) -> Array:
    """Vectors at a rule's points, as its `cell_batch` has them."""
    return rows[_lanes(rule)[2]].mT


def cell_batch(
    problem: Problem, space: Space, tiles: Array, offsets: Array, rule: Rule
) -> CellBatch:
    """The points of a rule whose boxes are these cells. Cells with none are left out."""
    boxes, first, picks, is_real = _lanes(rule)
    positions, homes = rule.points[picks].mT, np.repeat(tiles[boxes], np.diff(first))
    places = (positions - space.grid.lower[homes, :, None]) / space.grid.widths[homes, :, None]
    volumes = is_real * rule.weights[picks] * problem.measure(positions[:, 0])
    packets = Packets(first, np.ascontiguousarray(places))
    return CellBatch(space, cells_of(space, tiles[boxes], offsets[boxes]), packets, volumes)
