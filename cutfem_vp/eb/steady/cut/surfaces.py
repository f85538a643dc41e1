"""Points on the free surfaces. A gas has no weight, so the splines move freely on its surface."""

from typing import NamedTuple

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.batches import CellBatch, cell_batch, in_packets
from cutfem_vp.eb.steady.cut.slipping import wet_rule
from cutfem_vp.eb.steady.problem.scaled import Problem


class SurfacePoints(NamedTuple):
    body: int
    batch: CellBatch
    normals: Array
    """[packet, axis, lane], out of the liquid."""


def surface_points(
    problem: Problem, space: Space, body: int, cells: tuple[Array, Array], subdivisions: int
) -> list[SurfacePoints]:
    """On the part of a gas's surface in these cells, if there is any."""
    rule, normals = wet_rule(problem, space, body, cells, subdivisions)
    if not len(normals):
        return []
    return [
        SurfacePoints(body, cell_batch(problem, space, *cells, rule), -in_packets(rule, normals))
    ]
