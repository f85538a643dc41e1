"""Sorting a rank's tiles and cells by how the walls meet them, and laying quadrature over them."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cached_property, partial

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.forces import resolving_boxes
from cutfem_vp.cases.ports import Opening
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.steady.basis.cells import Cells, cells_of
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.batches import PACKETS, Batch, CellBatch, TileBatch, cell_batch, pieces
from cutfem_vp.eb.steady.cut.kinks import find_kinks
from cutfem_vp.eb.steady.cut.ports import port_points
from cutfem_vp.eb.steady.cut.slipping import LayerBatch, body_layers, face_layer
from cutfem_vp.eb.steady.cut.surfaces import SurfacePoints, surface_points
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.geometry.quadrature import (
    SIMPSON,
    LineRule,
    Rule,
    cut_rule,
    fit_planes,
    gauss,
    joined,
    plain_rule,
)

_SUBDIVISIONS = {2: 3, 3: 1}
"""How often a cell at an edge or corner is halved for quadrature."""
_OUTERMOST = 0.8
"""A tile's Gauss points lie within this part of its radius."""
_CELLS = 768
"""In a batch."""


class Kind(IntEnum):
    COVERED = 0
    CUT = 1
    COLLAR = 2
    PLAIN = 3


def _kinds_by_body(problem: Problem, lower: Array, widths: Array) -> Array:
    """[box, body], judged by the distance at the boxes' centres."""
    centres, radii = lower + widths / 2, norm(widths) / 2
    kinds = np.empty((len(lower), len(problem.collars)), np.int8)
    for body, collar in enumerate(problem.collars * problem.sticks):
        distance = problem.distance(centres, [body])
        limits = -radii, radii, np.maximum(radii, collar + _OUTERMOST * radii)
        kinds[:, body] = np.sum([distance > limit for limit in limits], axis=0)
    return kinds


def kinds_of(problem: Problem, lower: Array, widths: Array) -> Array:
    return _kinds_by_body(problem, lower, widths).min(axis=1, initial=Kind.PLAIN)


def holds_edge(problem: Problem, lower: Array, widths: Array) -> Array:
    """Marks the boxes at a body's edge or corner. A curve that they do not yet resolve is none."""
    found, kinds = np.zeros(len(lower), bool), _kinds_by_body(problem, lower, widths)
    for body, collar in enumerate(problem.collars):
        near = np.flatnonzero((kinds[:, body] == Kind.CUT) & (widths.max(axis=1) < 1.5 * collar))
        if len(near):
            distance = partial(problem.distance, bodies=[body])
            found[near] |= fit_planes(distance, lower[near], widths[near])[1]
    return found


class Cutting:
    """The fluid's `batches`: plain tiles, then tiles in a collar, and then cut cells.

    A cut tile's whole cells count among those in a collar. `sides[axis, side]` are the batches on
    the wet part of each end of the frame. Walls that slip have `friction` and `seals`, whose
    packets follow the fluid's. So do the layers of the `ports`. `cut_cells` are all that have
    points of their own.
    """

    def __init__(
        self, problem: Problem, space: Space, report: Callable[[int], None] = lambda _percent: None
    ) -> None:
        """Every rank `report`s each tenth of its cut cells."""
        self.problem, self.space, grid = problem, space, space.grid
        kinds = _kinds_by_body(problem, grid.lower, grid.widths)
        self.near, self.touching = kinds < Kind.PLAIN, kinds == Kind.CUT
        """[tile, body]: whether its collar, and its wall, may reach the tile."""
        self._cell_kinds = self._sort_cells()
        self.tables = grid.kernel_tables(grid.collocation, float)

        self.is_whole = is_whole = self._cell_kinds == Kind.PLAIN
        is_plain = ~self.near.any(axis=1) & (problem.frame.plane is None)
        plain, collared = np.flatnonzero(is_plain), np.flatnonzero(~is_plain & is_whole.any(axis=1))
        self.whole_tiles, self.plain = np.append(plain, collared), len(plain)
        in_plain, in_collars = (
            self.tile_batches(tiles, is_whole[tiles]) for tiles in (plain, collared)
        )
        self.cut_batches = list(self._cut_batches(report))
        self.whole_batches = [*in_plain, *in_collars]
        self.batches: list[Batch] = [*self.whole_batches, *self.cut_batches]

        ends = [
            end
            for end in np.ndindex(grid.dimension, 2)
            if end != (0, 0) or not problem.frame.is_round
        ]
        self.sides = {end: list(self._side_batches(end[0], end[1], gauss(2))) for end in ends}
        self.body_layers, self.friction, self.seals = self._layers()
        self.surfaces, self.at_gas = self._surfaces()
        """[tile, body] marks where a gas's surface may be."""
        self.ports = list(port_points(problem, space, self._cell_kinds != Kind.COVERED))
        self.entries = [port for port in self.ports if port.is_open and problem.reynolds]
        """Those whose `batch` has packets too."""
        layers: list[CellBatch] = [*self.friction, *self.seals]
        layers += [*(port.layer for port in self.ports), *(port.batch for port in self.entries)]
        self.wall_batches = [*self.batches[len(in_plain) :], *layers]
        self.packets = 0
        for batch in [*self.batches, *layers]:
            batch.packets = slice(self.packets, self.packets + len(batch.tiles))
            self.packets = batch.packets.stop
        self.cut_cells, self.cell_batches = self._number_cells([*self.cut_batches, *layers])
        on_sides = [each for side in self.sides.values() for each in side]
        on_sides += [port.batch for port in self.ports] + [each.batch for each in self.surfaces]
        for batch in dict.fromkeys([*self.wall_batches, *self.body_layers, *on_sides]):
            batch.find_weights(problem, self.near)

    def _layers(self) -> tuple[list[LayerBatch], list[LayerBatch], list[LayerBatch]]:
        """The points on every body that slips; those with friction, on faces too; and the seals."""
        problem, grid, on_bodies, seals = self.problem, self.space.grid, [], []
        for body in np.setdiff1d(np.flatnonzero(~problem.sticks), problem.gases).tolist():
            tiles, cells = np.nonzero((self._cell_kinds == Kind.CUT) & self.touching[:, [body]])
            for piece in pieces(len(tiles), PACKETS):
                where = tiles[piece], corners(grid.dimension)[cells[piece]]
                for layer, seal in body_layers(
                    problem, self.space, body, where, _SUBDIVISIONS[grid.dimension]
                ):
                    on_bodies.append(layer)
                    seals += [seal] * problem.needs_seal(layer.slip)
        # A duct sticks first in its corners, which no Gauss point would see.
        on_faces = [
            face_layer(problem, side, batch)
            for side in problem.frame.sides
            if side.face and side.face.slip
            for batch in self._side_batches(side.axis, side.side, SIMPSON)
        ]
        return on_bodies, [each for each in on_bodies + on_faces if not each.slip.is_free], seals

    def _surfaces(self) -> tuple[list[SurfacePoints], Array]:
        """Points are needed only beside solids, and for a tension that is not on vertices."""
        problem, grid, found = self.problem, self.space.grid, []
        at_gas, solids = np.zeros_like(self.touching), np.delete(self.near, problem.gases, axis=1)
        for body in problem.gases:
            gas, by_solid = problem.case.bodies[body], solids.any(axis=1)
            at_gas[:, body] = self.touching[:, body] & ~by_solid
            is_wanted = by_solid | bool(gas.tension and not gas.is_tracked)
            tiles, cells = np.nonzero(
                (self._cell_kinds == Kind.CUT) & (self.touching[:, body] & is_wanted)[:, None]
            )
            for piece in pieces(len(tiles), PACKETS):
                where = tiles[piece], corners(grid.dimension)[cells[piece]]
                found += surface_points(
                    problem, self.space, body, where, _SUBDIVISIONS[grid.dimension]
                )
        for body, batch, _ in found:
            at_gas[batch.tiles, body] = True
        has_fluid = self.is_whole.any(axis=1)
        for batch in self.cut_batches:
            has_fluid[batch.tiles] = True
        return found, at_gas & has_fluid[:, None]

    def _number_cells(
        self, batches: list[CellBatch]
    ) -> tuple[Cells, list[tuple[CellBatch, Array]]]:
        """Each of their cells once, in rising order, and each batch with its cells' numbers."""
        grid = self.space.grid
        none = cells_of(self.space, np.zeros(0, int), grid.indices[:0])
        cells = Cells(*map(np.concatenate, zip(none, *(b.cells for b in batches), strict=True)))
        offsets = cells.lines[:, : grid.dimension] % 2 @ 2 ** np.arange(grid.dimension)
        _, first, numbers = np.unique(8 * cells.tiles + offsets, True, True)
        ends = np.cumsum([len(batch.cells.tiles) for batch in batches], dtype=int)
        return cells.part(first), list(zip(batches, np.split(numbers, ends), strict=False))

    def stiff_cells(self, at_ports: bool = False) -> Array:
        """Marks the cut cells in which a seal or friction may far outweigh the fluid.

        Factors for those `at_ports` cost more than they save in an easy flow.
        """
        marks = np.full(len(self.cut_cells.tiles), self.problem.has_stiff_walls)
        cells = dict(self.cell_batches)
        for port in self.ports if at_ports else ():
            marks[cells[port.layer]] = True
        return marks

    @cached_property
    def volume(self) -> float:
        """Collective: of all the fluid."""
        return total(self.space.comm, float(sum(batch.volumes.sum() for batch in self.batches)))

    @cached_property
    def kinks(self) -> Array:
        return find_kinks(self.problem, self.space.grid, self.near)

    def hat_volumes(self, nodes: Space) -> Array:
        """The local part of each hat's integral over the fluid."""
        volumes = nodes.zeros(1)
        for batch in self.batches:
            batch.integrate_nodal(nodes, batch.volumes[:, None, None], volumes)
        return volumes

    def at_ports(self, nodes: Space, chosen: Callable[[Opening], bool]) -> Array:
        """Collective: marks the nodes that stand for the chosen ports, on them or just beyond."""
        marks, points = nodes.zeros(1), nodes.points()
        for port in (port for port in self.ports if port.opening and chosen(port.opening)):
            tiles = port.batch.cells.tiles
            slots, reach = nodes.tile_slots[tiles], nodes.grid.widths[tiles] @ abs(port.normal)
            marks[0, slots[points[slots] @ port.normal > port.offset - reach[:, None] / 2]] = 1
        return nodes.assemble(marks)[0] > 0

    def tile_batches(self, tiles: Array, wet: Array) -> list[TileBatch]:
        parts = pieces(len(tiles), PACKETS // self.space.grid.layers)
        return [TileBatch(self.problem, self.space, self.tables, tiles[p], wet[p]) for p in parts]

    def _sort_cells(self) -> Array:
        """[tile, cell]: covered, cut or plain."""
        grid = self.space.grid
        kinds = np.full((len(grid), 2**grid.dimension), Kind.PLAIN, np.int8)
        for body in range(len(self.problem.collars)):
            tiles = np.flatnonzero(self.touching[:, body])
            lower, widths = grid.cell_boxes(tiles[:, None], corners(grid.dimension))
            distance, radii = self.problem.distance(lower + widths / 2, [body]), norm(widths) / 2
            kinds[tiles] = np.minimum(
                kinds[tiles], np.where(distance > radii, Kind.PLAIN, distance > -radii)
            )
        return kinds

    def _in_groups(self, tiles: Array) -> Iterator[Array]:
        """Indices into `tiles`, grouped by the wall that may reach them, or by having several."""
        touching = self.touching[tiles]
        labels = np.where(touching.sum(axis=1) == 1, touching @ np.arange(touching.shape[1]), -1)
        return (np.flatnonzero(labels == label) for label in np.unique(labels))

    def _cut_batches(self, report: Callable[[int], None]) -> Iterator[CellBatch]:
        grid = self.space.grid
        all_tiles, cells = np.nonzero(self._cell_kinds == Kind.CUT)
        parts = list(pieces(len(all_tiles), _CELLS * (4 - grid.dimension) ** 2))
        for tenth in range(10):
            for piece in parts[len(parts) * tenth // 10 : len(parts) * (tenth + 1) // 10]:
                batch = self._cut_batch(all_tiles[piece], corners(grid.dimension)[cells[piece]])
                if len(batch.tiles):
                    yield batch
            report(10 * tenth + 10)

    def _cut_batch(self, tiles: Array, offsets: Array) -> CellBatch:
        grid, rules = self.space.grid, []
        for group in self._in_groups(tiles):
            bodies = np.flatnonzero(self.touching[tiles[group]].any(axis=0))
            distance = partial(self.problem.distance, bodies=bodies)
            boxes = grid.cell_boxes(tiles[group], offsets[group])
            rules.append((group, cut_rule(distance, *boxes, _SUBDIVISIONS[grid.dimension])))
        return cell_batch(self.problem, self.space, tiles, offsets, joined(rules))

    def _side_batches(self, axis: int, side: int, line: LineRule) -> Iterator[CellBatch]:
        grid, all_offsets = self.space.grid, corners(self.space.grid.dimension)
        along = np.arange(grid.dimension) != axis
        is_outer = grid.on_side(axis, side)[:, None] & (all_offsets[:, axis] == side)
        all_tiles, cells = np.nonzero(is_outer & (self._cell_kinds != Kind.COVERED))

        def on_side(points: Array) -> Array:
            return np.insert(points, axis, side * self.problem.upper[axis], axis=1)

        def place(points: Array) -> Array:
            return self.problem.physical(on_side(points))

        faces = [s.face for s in self.problem.frame.sides if (s.axis, s.side) == (axis, side)]
        given = next((face.condition.value for face in faces if face), None) or (0.0,)

        def distance(points: Array, bodies: Array) -> Array:
            return self.problem.distance(on_side(points), bodies)

        for piece in pieces(len(all_tiles), PACKETS):
            tiles, offsets = all_tiles[piece], all_offsets[cells[piece]]
            lower, widths = (each[:, along] for each in grid.cell_boxes(tiles, offsets))
            owners, lower, widths = resolving_boxes(
                self.problem.case, lower, widths, place, of=given
            )
            is_cut = self._cell_kinds[tiles, cells[piece]][owners] == Kind.CUT
            whole, cut = np.flatnonzero(~is_cut), np.flatnonzero(is_cut)
            rules = [(owners[whole], plain_rule(lower[whole], widths[whole], line))]
            if len(cut):
                bodies = np.flatnonzero(self.touching[tiles[owners[cut]]].any(axis=0))
                boxes = lower[cut], widths[cut]
                rule = cut_rule(
                    partial(distance, bodies=bodies), *boxes, _SUBDIVISIONS[grid.dimension]
                )
                rules.append((owners[cut], rule))
            rule = joined(rules)
            batch = cell_batch(
                self.problem,
                self.space,
                tiles,
                offsets,
                Rule(on_side(rule.points), rule.weights, rule.boxes),
            )
            if len(batch.tiles):
                yield batch
