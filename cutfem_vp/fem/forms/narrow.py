"""What interpolation at the nodes misses of a force or a jet that is narrower than the cells."""

import numpy as np
import scipy

from cutfem_vp.arrays import Array
from cutfem_vp.cases.forces import resolving_boxes
from cutfem_vp.fem.forms.locator import Locator, in_mesh
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.frame import Side
from cutfem_vp.formula import evaluate, is_constant
from cutfem_vp.geometry.quadrature import cut_rule
from cutfem_vp.results.grids.layout import Layout

_NARROW = 4
"""A formula is narrow if it takes more parts of a box to resolve it."""


def missed_force(space: TaylorHood, locator: Locator, time: float) -> Array | float:
    """Collective: the load on each own node, in the case's units but for the mesh's volumes."""
    if (found := _missed(space, locator, space.frame.case.fluid.body_force, time)) is None:
        return 0.0
    _, nodes, shapes, amounts = found
    return space.sum_at_nodes(nodes, shapes[..., None] * amounts[:, None])[: space.owned_nodes]


def missed_velocity(
    space: TaylorHood, locator: Locator, side: Side, is_own: Array, time: float
) -> Array | float:
    """Collective: what the middles of the nearest edges must add, in the case's units.

    `is_own` marks the own nodes that have the side's velocity.
    """
    assert side.face is not None
    if (found := _missed(space, locator, side.face.condition.value, time, side)) is None:
        return 0.0
    comm, ends = space.comm, space.edge_ends[: space.owned_nodes]
    middles = np.flatnonzero(is_own & (ends[:, 0] != ends[:, 1]))
    everyone = comm.allgather(space.nodes[middles])
    sums = np.zeros((sum(map(len, everyone)), space.components))
    np.add.at(sums, scipy.spatial.KDTree(np.vstack(everyone)).query(found[0])[1], found[3])
    mine = comm.allreduce(sums)[sum(map(len, everyone[: comm.rank])) :][: len(middles)]
    added = np.zeros((space.owned_nodes, space.components))
    added[middles] = mine / space.node_areas(space.number(side))[middles, None]
    return added


def _missed(
    space: TaylorHood, locator: Locator, field: object, time: float, side: Side | None = None
) -> tuple[Array, Array, Array, Array] | None:
    """This rank's points, their cells' nodes and shapes, and their parts of the missed integral."""
    if not isinstance(field, tuple) or is_constant(field):
        return None
    frame, case, layout = space.frame, space.frame.case, Layout.of(space.frame.case, locator.boxes)
    centers, widths = layout.tree.boxes(np.concatenate(list(layout.tree.leaves())))
    lower, level = centers - widths / 2, 0.0
    if side is not None:
        level = layout.tree.lines[side.axis][-side.end]
        is_on = abs(centers[:, side.axis] - level) < 0.51 * widths[:, side.axis]
        lower, widths = (np.delete(each[is_on], side.axis, axis=1) for each in (lower, widths))

    def place(points: Array) -> Array:
        return layout.place(points if side is None else np.insert(points, side.axis, level, axis=1))

    owners, lower, widths = resolving_boxes(case, lower, widths, place, time, of=field)
    if np.bincount(owners, minlength=1).max() <= _NARROW:
        return None
    rule = cut_rule(lambda points: case.distance(place(points)), lower, widths, subdivisions=1)
    places, components = in_mesh(frame, points := place(rule.points))
    rows, cells, local = locator.claim(places)
    nodes, shapes = space.cell_nodes[cells], locator.jets(cells, local)[:, 0]
    nodal = evaluate(field, frame.to_case(space.nodes), time) @ frame.components.T
    true = np.einsum("pij,pj->pi", components[rows], evaluate(field, points[rows], time))
    weights = rule.weights[rows] / frame.length ** lower.shape[1]
    weights *= 2 * np.pi * places[rows, 0] if frame.is_axisymmetric else 1.0
    missed = true - np.einsum("pn,pni->pi", shapes, nodal[nodes])
    return places[rows], nodes, shapes, weights[:, None] * missed
