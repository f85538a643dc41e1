"""Points on the walls that slip.

Such a wall has no weight, so the splines move freely on it. Its velocity jump j = u - V counts as a
layer of fluid of unit thickness, whose velocity gradient is j n^T. The layer's strain rate is then
the slip speed, and the fluid's own kernels apply the wall's law.

A *seal* keeps the fluid from passing through: a penalty on the mean of j . n over each cell. One on
each point would lock the flow at every edge between facets.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.slip import Slip
from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.steady.basis.cells import Cells, Packets
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.batches import CellBatch, cell_batch, in_packets
from cutfem_vp.eb.steady.cut.weighting import Blend
from cutfem_vp.eb.steady.problem.frame import Side
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.geometry.quadrature import Rule, wall_rule

CLEARANCE = 1e-6
"""The points lie this far into the fluid, so a wall between two cells belongs to the wet one."""
_SAME_SIDE = 0.5
"""The least cosine between the normals that one seal averages."""


@dataclass(eq=False)
class LayerBatch(CellBatch):
    """Its `velocity` is the jet of the layer, and its `volumes` are areas."""

    normals: Array
    """[packet, axis, lane], into the fluid."""
    slip: Slip
    body: int | None = None
    side: Side | None = None
    """Of the box, if it is no body's."""
    sliding: Array | float = 0.0
    """The jet of a face's own velocity."""

    def find_weights(self, problem: Problem, near: Array) -> None:
        super().find_weights(problem, near)
        assert self.blended is not None
        weights, packets, bodies, shares, arms = self.blended
        across = np.zeros_like(weights)
        across[:, 1 : 1 + problem.dimension] = self.normals
        if self.lift is not None:
            self.lift = self.lift[:, :, :1] * across[:, None]
        pairs = [(packets, bodies, shares[:, :1] * across[packets], arms)]
        if self.body is not None:
            own = problem.arms(self.body, self.positions().mT.reshape(-1, problem.dimension))
            own, count = own.reshape(-1, LANES, problem.dimension).mT, len(self.tiles)
            pairs.append((np.arange(count), np.full(count, self.body), -across, own))
        joined = (np.ascontiguousarray(np.concatenate(each)) for each in zip(*pairs, strict=True))
        self.blended = Blend(weights[:, :1] * across, *joined)

    def strain_jets(self, field: Array, rigid: Array) -> Array:
        jets = super().strain_jets(field, rigid)
        jets -= self.sliding
        return jets

    def along_normals(self, jets: Array) -> Array:
        """[packet, component, lane]: the jump that a jet stands for, or the traction of a flux."""
        return np.einsum("pial,pal->pil", jets[:, :, 1 : 1 + self.normals.shape[1]], self.normals)


def wet_rule(
    problem: Problem, space: Space, body: int, cells: tuple[Array, Array], subdivisions: int
) -> tuple[Rule, Array]:
    """On the part of a body's wall in these cells that the fluid touches; and the normals there."""

    def normals_at(points: Array) -> Array:
        gradients = problem.distance_and_gradient(body, points)[1]
        return gradients / norm(gradients)[:, None].clip(1e-300)

    rule = wall_rule(
        lambda points: problem.distance(points, [body]) - CLEARANCE,
        normals_at,
        *space.grid.cell_boxes(*cells),
        subdivisions,
    )
    others = np.delete(np.arange(len(problem.collars)), body)
    is_wet = (rule.weights > 0) & (problem.distance(rule.points, others) > 0)
    for sheet in (sheet for host, sheet in problem.sheets if host == body):
        is_wet &= ~sheet.holds(problem.physical(rule.points))
    rule = Rule(rule.points[is_wet], rule.weights[is_wet], rule.boxes[is_wet])
    return rule, normals_at(rule.points)


def body_layers(
    problem: Problem, space: Space, body: int, cells: tuple[Array, Array], subdivisions: int
) -> Iterator[tuple[LayerBatch, LayerBatch]]:
    """The friction and the seal on the part of a body's wall in these cells, if there is any."""
    slip = problem.case.bodies[body].slip
    assert slip is not None
    rule, normals = wet_rule(problem, space, body, cells, subdivisions)
    if len(normals):
        friction = cell_batch(problem, space, *cells, rule)
        yield (
            LayerBatch(*_parts(friction), in_packets(rule, normals), slip, body),
            LayerBatch(*_seals(problem, space, body, cells[0], rule, normals), slip, body),
        )


def _seals(
    problem: Problem, space: Space, body: int, tiles: Array, rule: Rule, normals: Array
) -> tuple[Space, Cells, Packets, Array, Array]:
    """One for each cell; but only one for a tile with hanging splines, which more would lock."""
    grid, hangs = space.grid, ~space.is_unknown[space.tile_slots[tiles]].all(axis=1)
    groups = np.where(hangs, np.searchsorted(tiles, tiles), np.arange(len(tiles)))
    means, normals = _averaged(Rule(rule.points, rule.weights, groups[rule.boxes]), normals)
    gaps, gradients = problem.distance_and_gradient(body, means.points)
    points = means.points - gaps[:, None] * gradients  # a curved wall's centroid lies off it
    homes = tiles[means.boxes]
    offsets = points > grid.knots[grid.lines[homes], 3]
    cells, boxes = np.unique(np.column_stack([homes, offsets]), axis=0, return_inverse=True)
    order = np.argsort(boxes, kind="stable")
    rule = Rule(points[order], means.weights[order], boxes[order])
    batch = cell_batch(problem, space, cells[:, 0], cells[:, 1:], rule)
    return *_parts(batch), in_packets(rule, normals[order])


def face_layer(problem: Problem, side: Side, batch: CellBatch) -> LayerBatch:
    """The friction on a batch of a face's points. The face's own condition seals it."""
    assert side.face is not None and side.face.slip is not None
    normals = np.zeros_like(batch.places())
    normals[:, side.axis] = -side.outward
    sliding = batch.no_fluxes(problem.components)
    velocity = batch.in_lanes(problem.side_velocity(side, batch.points()))
    sliding[:, :, 1 + side.axis] = -side.outward * velocity
    return LayerBatch(*_parts(batch), normals, side.face.slip, side=side, sliding=sliding)


def _parts(batch: CellBatch) -> tuple[Space, Cells, Packets, Array]:
    return batch.space, batch.cells, batch.arrays, batch.volumes


def _averaged(rule: Rule, normals: Array) -> tuple[Rule, Array]:
    """The centroid and mean normal of each cell's wall, and of any other side of it there."""
    by_weight = np.lexsort([rule.weights, rule.boxes])
    heaviest = by_weight[np.searchsorted(rule.boxes, rule.boxes, side="right") - 1]
    is_other = np.einsum("pa,pa->p", normals, normals[heaviest]) < _SAME_SIDE
    sides, labels = np.unique(2 * rule.boxes + is_other, return_inverse=True)
    areas = np.bincount(labels, rule.weights)
    points, normals = (
        np.column_stack([np.bincount(labels, rule.weights * part) / areas for part in each.T])
        for each in (rule.points, normals)
    )
    return Rule(points, areas, sides // 2), normals
