"""The parts of the residual that do not depend on the flow."""

from collections.abc import Callable, Sequence

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.forces import resolving_boxes
from cutfem_vp.cases.ports import Opening
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.batches import Batch, cell_batch
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.dirichlet import Dirichlet
from cutfem_vp.eb.steady.forms.vectors import Local
from cutfem_vp.eb.steady.problem.frame import Side
from cutfem_vp.geometry.quadrature import Rule, cut_rule
from cutfem_vp.parallel import together


def add_loads(cutting: Cutting, out: Local) -> Array:
    """Add -(f, v) + <outlet pressure, v . n>. Like the next two, it returns this rank's force."""
    problem, resultant = cutting.problem, np.zeros(cutting.problem.components)
    with together(cutting.space.comm):  # a user's functions run here
        if problem.has_body_force:
            resultant += add_force(cutting, problem.driving_force, out)
    for side in (side for side in problem.frame.sides if side.is_outlet):
        resultant += add_pressure(cutting, side, problem.outlet_pressure(side), out)
    for port in (port for port in problem.ports if port.has_pressure):
        resultant += add_pressure(cutting, port, problem.given_pressure(port), out)
    return resultant


def add_force(cutting: Cutting, force: Array | Callable[[Array], Array], out: Local) -> Array:
    """Add -(f, v), for a force that is uniform or a function of the points."""
    resultant = np.zeros(len(out.field))
    rough, finer = _finer_batches(cutting) if callable(force) else (np.zeros(0, int), [])
    plain = [(batch, ~np.isin(batch.tiles, rough)[:, None]) for batch in cutting.batches]
    for batch, counts in [*plain, *((batch, True) for batch in finer)]:
        fluxes = batch.no_fluxes(len(out.field))
        values = batch.in_lanes(force(batch.points())) if callable(force) else force[:, None]
        fluxes[:, :, 0] = -(counts * batch.volumes)[:, None] * values
        resultant -= fluxes[:, :, 0].sum(axis=(0, 2))
        batch.integrate_velocity(fluxes, out.field, out.rigid)
    return resultant


def _finer_batches(cutting: Cutting) -> tuple[Array, list[Batch]]:
    """The tiles whose own points could miss some of the body force, and points that do not."""
    problem, grid, offsets = cutting.problem, cutting.space.grid, corners(cutting.problem.dimension)
    lower, widths = (
        each.reshape(-1, grid.dimension)
        for each in grid.cell_boxes(np.arange(len(grid))[:, None], offsets)
    )
    cells, lower, widths = resolving_boxes(problem.case, lower, widths, problem.physical)
    tiles = cells >> grid.dimension
    rough = np.flatnonzero(np.bincount(tiles) > len(offsets))
    if not len(chosen := np.flatnonzero(np.isin(tiles, rough))):
        return rough, []
    rule = cut_rule(problem.distance, lower[chosen], widths[chosen], subdivisions=1)
    rule = Rule(rule.points, rule.weights, cells[chosen[rule.boxes]])
    homes, places = np.divmod(np.arange(len(grid) * len(offsets)), len(offsets))
    batch = cell_batch(problem, cutting.space, homes, offsets[places], rule)
    batch.find_weights(problem, cutting.near)
    return rough, [batch] * bool(len(batch.tiles))


def border_batches(cutting: Cutting, on: Side | Opening) -> tuple[Sequence[Batch], Array]:
    """The points of a side or a port, and its normal out of the fluid."""
    frame = cutting.problem.frame
    if isinstance(on, Side):
        return cutting.sides[on.axis, on.side], on.outward * np.eye(frame.dimension)[on.axis]
    return [port.batch for port in cutting.ports if port.opening is on], on.normal[frame.along]


def add_pressure(cutting: Cutting, on: Side | Opening, pressure: float, out: Local) -> Array:
    """Add <pressure, v . n> on one side or port."""
    resultant = np.zeros(len(out.field))
    batches, normal = border_batches(cutting, on)
    for batch in batches:
        fluxes = batch.no_fluxes(len(out.field))
        fluxes[:, : len(normal), 0] = pressure * normal[:, None] * batch.volumes[:, None]
        resultant -= fluxes[:, :, 0].sum(axis=(0, 2))
        batch.integrate_velocity(fluxes, out.field, out.rigid)
    return resultant


def add_unit_force(cutting: Cutting, out: Local) -> Local:
    """Add (f, v) for a uniform force whose sum is one along every axis."""
    add_force(cutting, np.full(len(out.field), -1 / cutting.volume), out)
    return out


def given_inflow(cutting: Cutting, nodes: Space, dirichlet: Dirichlet) -> Array:
    """The local part of -<q, g . n> on the faces and ports where g . n is given."""
    local = nodes.zeros(1)
    for side, velocities in dirichlet.given.items():
        for batch, given in zip(cutting.sides[side.axis, side.side], velocities, strict=True):
            if not side.is_open and given[:, side.axis].any():
                inflow = -side.outward * batch.volumes * batch.in_lanes(given[:, side.axis])
                batch.integrate_nodal(nodes, inflow[:, None, None], local)
    for port in (port for port in cutting.ports if not port.is_open):
        inflow = -port.batch.volumes * port.outward(port.given)
        port.batch.integrate_nodal(nodes, inflow[:, None, None], local)
    return local


def lift_sources(cutting: Cutting, nodes: Space) -> tuple[Array, float]:
    """The local part of b(lift, q); and, collectively, the flow out through the walls.

    With no points on a wall, the first is -(q, div lift) + <q, lift . n> where g . n is given.
    """
    local, outflow, axes = nodes.zeros(1), 0.0, np.eye(cutting.problem.dimension)
    for batch in cutting.batches:
        if batch.lift is not None:
            sources = batch.volumes * np.einsum("piil->pl", batch.lift[:, :, 1:])
            batch.integrate_nodal(nodes, -sources[:, None, None], local)
            outflow += sources.sum()
    borders = [(port.batch, port.normal, port.is_open) for port in cutting.ports] + [
        (batch, side.outward * axes[side.axis], side.is_open)
        for side in cutting.problem.frame.sides
        for batch in cutting.sides.get((side.axis, side.side), ())
    ]
    for batch, normal, is_open in borders:
        if batch.lift is not None:
            flows = batch.volumes * (normal @ batch.lift[:, : len(normal), 0])
            batch.integrate_nodal(nodes, (not is_open) * flows[:, None, None], local)
            outflow -= flows.sum()
    return local, total(nodes.comm, float(outflow))
