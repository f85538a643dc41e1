"""Points on the ports.

A body's weight does not vanish on its ports, and a face of the box that has any holds no spline. So
the flow moves freely there, and a seal holds it: along the normal, or at a given velocity. What is
left of such a flat face, beside its ports, is a *lid*: a port with the wall's own velocity.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.ports import Opening
from cutfem_vp.cases.slip import Slip
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.batches import CellBatch, cell_batch
from cutfem_vp.eb.steady.cut.slipping import CLEARANCE, LayerBatch
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.geometry.patches import Patch
from cutfem_vp.geometry.quadrature import Rule, flat_rule

_OFF_THE_RIM = 0.02
"""In a port's widths. A point further outside it is on a lid."""


@dataclass(frozen=True, eq=False)
class PortPoints:
    """A rank's part of a port or a lid, in the plane normal . x = offset."""

    opening: Opening | None
    normal: Array
    """Out of the fluid, along the frame's axes."""
    offset: float
    batch: CellBatch
    layer: LayerBatch
    """The same points, for the seal."""
    given: Array
    """[packet, component, lane]: the velocity that the seal holds."""

    @property
    def is_open(self) -> bool:
        return self.opening is not None and self.opening.is_open

    def outward(self, vectors: Array) -> Array:
        """The normal part of vectors [packet, component, lane]."""
        return self.normal @ vectors[:, : len(self.normal)]


def port_points(problem: Problem, space: Space, is_wet: Array) -> Iterator[PortPoints]:
    """`is_wet[tile, cell]` marks the cells that may hold fluid."""
    grid, length = space.grid, problem.scales.length
    for host, sheet in problem.sheets:
        normal = sheet.normal[problem.frame.along]
        origin = problem.physical(np.zeros((1, grid.dimension)))
        offset = sheet.plane.depths(origin)[0] / length
        gaps = abs((grid.lower + grid.widths / 2) @ normal - offset)
        tiles, cells = np.nonzero(
            is_wet & (gaps <= grid.widths @ abs(normal) / 2 + CLEARANCE)[:, None]
        )
        offsets = corners(grid.dimension)[cells]
        inset = partial(_inset, problem, host, sheet)
        rule = flat_rule(normal, offset - CLEARANCE, inset, *grid.cell_boxes(tiles, offsets))
        # Off the plane by even so little, a plug's flux would not cancel in a sliver.
        rule = replace(rule, points=rule.points + CLEARANCE * normal)
        for opening, own in _shared_out(problem, host, sheet, rule):
            batch = cell_batch(problem, space, tiles, offsets, own)
            given = batch.in_lanes(_velocity(problem, host, opening, batch.points()))
            inward = np.broadcast_to(-normal[:, None], batch.places().shape)
            sliding = batch.no_fluxes(problem.components)
            sliding[:, :, 1 : 1 + len(normal)] = given[:, :, None] * inward[:, None]
            parts = space, batch.cells, batch.arrays, batch.volumes, inward
            layer = LayerBatch(*parts, Slip(), sliding=sliding)
            yield PortPoints(opening, normal, offset, batch, layer, given)


def _inset(problem: Problem, host: int | str, sheet: Patch, points: Array) -> Array:
    """A distance that is positive on the wet part of a sheet."""
    others = problem.distance(points, [b for b in range(len(problem.collars)) if b != host])
    if isinstance(host, str):
        return np.minimum(others, norm(problem.upper))
    return np.minimum(others, sheet.inset(problem.physical(points)) / problem.scales.length)


def _shared_out(
    problem: Problem, host: int | str, sheet: Patch, rule: Rule
) -> Iterator[tuple[Opening | None, Rule]]:
    """Each port's part of a sheet's rule, and the lid's."""
    points = problem.physical(rule.points)
    ports = [
        port
        for port in problem.ports
        if port.host == host and abs(sheet.plane.depths(port.patch.middle)) < 2 * sheet.slack
    ]
    insets = [port.patch.inset(points) / port.patch.width for port in ports]
    owners = np.argmax([*insets, np.full(len(points), -_OFF_THE_RIM)], axis=0)
    for number, opening in enumerate([*ports, None]):
        if (own := (owners == number) & (rule.weights > 0)).any():
            yield opening, Rule(rule.points[own], rule.weights[own], rule.boxes[own])


def _velocity(problem: Problem, host: int | str, opening: Opening | None, points: Array) -> Array:
    placed = problem.physical(points)
    velocity = opening.velocity(placed, problem.time) if opening else 0 * placed
    if opening is None and isinstance(host, int):
        wall = problem.case.walls[host]
        velocity = wall.velocity(placed) + wall.surface_velocity(placed)
    return velocity[:, problem.frame.order] / problem.scales.speed
