"""A cut grid as the fields' mesh, and what its splines miss of a field."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners, distinct
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.carried.points import SplinePoints
from cutfem_vp.eb.steady.cut.batches import PACKETS, Batch, cell_batch, in_packets, pieces
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.cut.ports import PortPoints
from cutfem_vp.eb.steady.cut.slipping import wet_rule
from cutfem_vp.transport.mesh import Mesh

_MISSED = 348
"""A jump in the square term across a tile's middle, over the root mean square that splines miss."""


class Piece(NamedTuple):
    """Points of a named boundary."""

    name: str
    batch: Batch
    normals: Array
    """[point, axis], out of the fluid."""
    speeds: Array | None
    """Out of the fluid; or None, where they are the flow's own."""


def rows_of(batch: Batch, lanes: Array) -> Array:
    """The inverse of `Batch.in_lanes`."""
    return np.moveaxis(lanes, -1, 1)[batch.volumes > 0]


def points_of(cutting: Cutting, batches: Sequence[Batch], unit: float = 1.0) -> SplinePoints:
    """`unit` turns their volumes into the case's."""
    none = np.zeros(0, int), np.zeros((0, cutting.problem.dimension)), np.zeros(0)
    parts = [
        (
            batch.tiles[np.nonzero(batch.volumes)[0]],
            batch.points(),
            batch.volumes[batch.volumes > 0],
        )
        for batch in batches
    ]
    tiles, positions, volumes = map(np.concatenate, zip(none, *parts, strict=True))
    return SplinePoints(cutting.problem, cutting.space, tiles, positions, unit * volumes)


def border_pieces(cutting: Cutting) -> Iterator[Piece]:
    """Of the faces and the ports, and of those walls that anything passes."""
    problem, case = cutting.problem, cutting.problem.case
    for side in (side for side in problem.frame.sides if side.face and not side.is_mirror):
        assert side.face is not None
        for batch in cutting.sides[side.axis, side.side]:
            ones = np.ones(np.count_nonzero(batch.volumes))
            normals = np.outer(side.outward * ones, np.eye(problem.dimension)[side.axis])
            is_shut = side.face.condition.type in ("wall", "slip")
            yield Piece(side.face.name, batch, normals, 0 * ones if is_shut else None)
    for port in cutting.ports:
        given = rows_of(port.batch, port.outward(port.given))
        name = port.opening.name if port.opening else _host(cutting, port)
        yield Piece(
            name, port.batch, np.outer(1 + 0 * given, port.normal), None if port.is_open else given
        )
    offsets, named = corners(problem.dimension), {n for f in case.fields.values() for n in f.on}
    for body, wall in enumerate(case.walls):
        touched = np.flatnonzero(cutting.touching[:, body])
        has_flux = wall.body.name in named or wall.body.wall_velocity is not None
        for piece in pieces(len(touched) * has_flux, PACKETS // len(offsets)):
            cells = touched[piece].repeat(len(offsets)), np.tile(offsets, (len(touched[piece]), 1))
            rule, inward = wet_rule(problem, cutting.space, body, cells, 7 - 2 * problem.dimension)
            if len(inward):
                batch = cell_batch(problem, cutting.space, *cells, rule)
                normals = -rows_of(batch, in_packets(rule, inward))
                own = wall.surface_velocity(problem.physical(batch.points()))
                speeds = np.sum(own[:, problem.frame.along] * normals, axis=1)
                yield Piece(wall.body.name, batch, normals, speeds / problem.scales.speed)


def _host(cutting: Cutting, lid: PortPoints) -> str:
    """The face or the body that a lid is a part of."""
    problem, point = cutting.problem, cutting.problem.physical(lid.batch.points()[:1])
    host, _ = min(problem.sheets, key=lambda each: abs(each[1].plane.depths(point)[0]))
    return host if isinstance(host, str) else problem.case.bodies[host].name


def field_mesh(cutting: Cutting, border: list[Piece]) -> Mesh:
    problem, space, comm = cutting.problem, cutting.space, cutting.space.comm
    unit, count = problem.area_scale * problem.scales.length, int(space.owned.sum())
    slots = np.flatnonzero(space.is_unknown)
    places = slots, space.numbered(space.owned)[slots]
    picks = sparse.csr_array((np.ones(len(slots)), places), (space.size, comm.allreduce(count)))
    names = [piece.name for piece in border]
    return Mesh(
        comm,
        points_of(cutting, cutting.batches, unit),
        points_of(cutting, [piece.batch for piece in border], problem.area_scale),
        np.vstack([np.zeros((0, problem.dimension)), *(piece.normals for piece in border)]),
        np.repeat(np.array(names, str), [len(piece.normals) for piece in border]),
        np.eye(problem.components)[problem.frame.order],
        problem.frame.mirrors,
        space.extension @ picks,
        count,
        _ties(cutting, unit),
    )


def _ties(cutting: Cutting, unit: float) -> tuple[sparse.csr_array, Array]:
    """Second differences along the lines of each cut tile. No linear field has any."""
    space, grid, own = cutting.space, cutting.space.grid, corners(cutting.problem.dimension, 4)
    tiles = distinct(np.concatenate([np.zeros(0, int), *(b.tiles for b in cutting.cut_batches)]))
    middles, axes = np.nonzero((own > 0) & (own < 3))
    slots = space.tile_slots[tiles][:, middles[:, None] + np.outer(4**axes, [-1, 0, 1])]
    steps = np.diff(space.points()[slots, axes[:, None]])
    shares = steps[..., ::-1] / steps.mean(axis=2, keepdims=True)
    lower, widths = grid.lower[tiles], grid.widths[tiles] / 2
    volumes = unit * widths.prod(axis=1) * cutting.problem.measure(lower[:, 0] + widths[:, 0])
    entries = np.sqrt(volumes)[:, None, None] * np.insert(shares, 1, -2, axis=2)
    arrays = entries.ravel(), slots.ravel(), 3 * np.arange(slots.size // 3 + 1)
    return sparse.csr_array(arrays, (slots.size // 3, space.size)), tiles.repeat(len(axes))


def missed_in_tiles(space: Space, nodes: Space, mesh: Mesh, coefficients: Array) -> Array:
    """Collective, [field, tile]: from the jumps of the second derivatives at the tiles' middles.

    A tile whose splines hang, or hardly reach the fluid, takes the size around its corners.
    """
    grid, dimension, inside = space.grid, space.grid.dimension, mesh.inside
    squares = grid.polynomials[:-1, 0, :, 2].reshape(-1, 2, 3)
    jumps = np.pad(squares[:, 1], ((0, 0), (1, 0))) - np.pad(squares[:, 0], ((0, 0), (0, 1)))
    volumes = np.bincount(inside.cells, inside.weights, len(grid))
    wet = inside.integrate((inside.weights[:, None] * np.eye(1, dimension + 2))[None])
    wet = space.constrain(space.assemble(wet))[0, space.tile_slots].reshape(-1, *[4] * dimension)
    cubes = coefficients[:, space.tile_slots].reshape(len(coefficients), *wet.shape)
    sums = np.zeros((len(coefficients), len(grid)))
    for axis in range(dimension):
        shape = len(grid), 4 ** (dimension - 1), 4
        lines = np.moveaxis(cubes, -1 - axis, -1).reshape(len(cubes), *shape)
        trust = np.moveaxis(wet, -1 - axis, -1).reshape(shape).min(axis=2)
        sizes = np.einsum("ftls,ts->ftl", lines, jumps[grid.lines[:, axis]]) ** 2
        sums += np.sum(sizes * trust, axis=2) / (trust.sum(axis=1) + 0.05 * volumes + 1e-300)
    own, slots, around = np.sqrt(sums) / _MISSED, nodes.tile_slots, nodes.zeros(len(sums) + 1)
    for row, values in zip(around, [*own * volumes, volumes], strict=True):
        row[:] = np.bincount(slots.ravel(), values.repeat(slots.shape[1]), nodes.size)
    nodes.assemble(around)
    means = nodes.constrain(around[:-1] / np.maximum(around[-1], 1e-300))
    return np.maximum(own, means[:, slots].mean(axis=2))
